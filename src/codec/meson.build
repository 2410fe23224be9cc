codec_libraries = [
  base, liblzma, protobuf_c, optional['bzip2'], optional['zstd'], optional['brotli'], optional['zlib'], optional['lz4']]
codec = declare_dependency(
  dependencies: codec_libraries,
  link_with: static_library('codec',
    'blake2b.c', 'bspatch.c', 'decoder.c', 'deflate.c', 'fec.c', 'hash-tree.c', 'huff.c', 'puff.c', 'puff-map.c',
    'puffpatch.c', 'sieve.c', 'stream.c', puffin_proto,
    optional['zlib'].found() ? 'imgpatch.c' : [],
    optional['lz4'].found() ? ['lz4diff.c', 'lz4diff-header.c'] : [],
    dependencies: codec_libraries))
