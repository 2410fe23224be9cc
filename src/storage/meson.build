storage_libraries = [payload, optional['devmapper']]
storage = declare_dependency(
  dependencies: storage_libraries,
  link_with: static_library('storage',
    'block.c', 'erase-blocks.c', 'map.c', 'mapping.c', 'marker.c', 'merge.c', 'region.c', 'sequencer.c', 'snapshot.c',
    'snapshot-set.c', 'storage.c', 'store.c', 'twin.c', 'ubi.c',
    dependencies: storage_libraries))
