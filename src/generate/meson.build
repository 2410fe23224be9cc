generate_libraries = [payload, optional['divsufsort']]
foreach name : ['ext2fs', 'com_err', 'libbrotlienc', 'libzip']
  generate_libraries += dependency(name, required: get_option('generator'), disabler: true)
endforeach
foreach name : ['bzip2', 'zstd', 'brotli', 'zlib', 'lz4']
  if not optional[name].found()
    assert(not get_option('generator').enabled(), 'the generator needs ' + name)
    generate_libraries += disabler()
  endif
endforeach

generate = declare_dependency(
  dependencies: generate_libraries,
  link_with: static_library('generate',
    'adaptive.c', 'encrypt.c', 'sais.c',
    'align.c', 'anchors.c', 'avb.c', 'blocks.c', 'bsdiff.c', 'build.c', 'compress.c', 'content.c', 'create.c',
    'deflates.c', 'delta.c', 'draft.c', 'excerpt.c', 'extract.c', 'full.c', 'image-file.c', 'input.c', 'layout.c',
    'layout-ext4.c', 'layout-fat.c', 'ota-zip.c', 'output.c', 'patch.c', 'payload-file.c', 'plan.c', 'signer.c', 'chain-file.c',
    'sources.c', 'verity-image.c', 'view.c', 'workers.c',
    'deflate-hints.c', 'find-chunks.c', 'find-erofs.c', 'find-erofs-tails.c', 'find-squashfs.c', 'find-streams.c',
    'layer.c', 'portions.c', 'recompress.c', 'reproduce.c', 'stages.c', 'text-matches.c', 'unpacked.c',
    dependencies: generate_libraries))
