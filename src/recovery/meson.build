recovery_feature = get_option('recovery').require(
  optional['bzip2'].found() and optional['brotli'].found() and optional['zlib'].found(),
  error_message: 'recovery packages need the bzip2, brotli and zlib features')
libzip = dependency('libzip', required: recovery_feature)
if not libzip.found()
  recovery = disabler()
  subdir_done()
endif

recovery_libraries = [payload, libzip]
recovery = declare_dependency(
  dependencies: recovery_libraries,
  link_with: static_library('recovery',
    'block-image.c', 'edify-builtins.c', 'edify-eval.c', 'edify-lexer.c', 'edify-parser.c', 'executable.c',
    'functions.c', 'functions-block.c', 'functions-file.c', 'functions-metadata.c', 'functions-misc.c',
    'functions-patch.c', 'functions-program.c', 'functions-status.c', 'functions-system.c', 'install.c',
    'metadata.c', 'new-data.c', 'output.c', 'package.c', 'patch.c', 'property-list.c', 'ranges.c', 'record.c', 'root.c',
    'signature.c', 'stash.c', 'status.c', 'subprocess.c', 'transfer-list.c', 'updater.c', 'verified.c',
    'verity.c', 'watch.c',
    dependencies: recovery_libraries))
