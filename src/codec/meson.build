codec_libraries = [base, liblzma, optional['bzip2'], optional['zstd'], optional['brotli'], optional['zlib']]
codec = declare_dependency(
  dependencies: codec_libraries,
  link_with: static_library('codec',
    'bspatch.c', 'decoder.c', 'stream.c',
    dependencies: codec_libraries))
