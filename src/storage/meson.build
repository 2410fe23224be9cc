storage_libraries = [payload, optional['devmapper']]
storage = declare_dependency(
  dependencies: storage_libraries,
  link_with: static_library('storage',
    'block.c', 'map.c', 'mapping.c', 'marker.c', 'merge.c', 'snapshot.c', 'snapshot-set.c', 'storage.c', 'store.c',
    dependencies: storage_libraries))
