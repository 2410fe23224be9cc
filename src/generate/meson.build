generate_libraries = [payload]
foreach name : ['libdivsufsort', 'ext2fs', 'com_err', 'libbrotlienc', 'libzip']
  generate_libraries += dependency(name, required: get_option('generator'), disabler: true)
endforeach
foreach name : ['bzip2', 'zstd', 'brotli', 'zlib']
  if not optional[name].found()
    assert(not get_option('generator').enabled(), 'the generator needs ' + name)
    generate_libraries += disabler()
  endif
endforeach

generate = declare_dependency(
  dependencies: generate_libraries,
  link_with: static_library('generate',
    'blocks.c', 'build.c', 'compress.c', 'create.c', 'draft.c', 'extract.c', 'full.c', 'input.c', 'ota-zip.c',
    'output.c', 'payload-file.c', 'signer.c', 'workers.c',
    dependencies: generate_libraries))
