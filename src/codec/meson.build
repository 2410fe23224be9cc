codec_libraries = [
  base, liblzma, protobuf_c, optional['bzip2'], optional['zstd'], optional['brotli'], optional['zlib'], optional['lz4']]
codec = declare_dependency(
  dependencies: codec_libraries,
  link_with: static_library('codec',
    'blake2b.c', 'bspatch.c', 'decoder.c', 'deflate.c', 'fec.c', 'hash-tree.c', 'huff.c', 'puff.c', 'puff-map.c',
    'puffpatch.c', 'sieve.c', 'stream.c', puffin_proto,
    'code-predictor.c', 'pack.c', 'pack-xz.c', 'predictor.c', 'recipe.c', 'repatch.c', 'varint.c',
    optional['zlib'].found() ? ['imgpatch.c', 'pack-deflate.c', 'pack-zlib.c'] : [],
    optional['zstd'].found() ? 'pack-zstd.c' : [],
    optional['lz4'].found() ? ['lz4diff.c', 'lz4diff-header.c', 'pack-lz4.c'] : [],
    dependencies: codec_libraries))
