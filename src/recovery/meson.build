recovery_feature = get_option('recovery').require(
  optional['bzip2'].found() and optional['brotli'].found() and optional['zlib'].found(),
  error_message: 'recovery packages need the bzip2, brotli and zlib features')
libzip = dependency('libzip', required: recovery_feature)
if not libzip.found()
  recovery = disabler()
  subdir_done()
endif

recovery_libraries = [payload, storage, libzip]
recovery = declare_dependency(
  dependencies: recovery_libraries,
  link_with: static_library('recovery',
    'cache.c', 'executable.c', 'install.c', 'metadata.c', 'mounts.c', 'package.c', 'property-list.c', 'record.c',
    'root.c', 'signature.c', 'status.c', 'updater.c', 'verified.c', 'watch.c',
    'block/block-image.c', 'block/new-data.c', 'block/patch.c', 'block/ranges.c', 'block/stash.c',
    'block/transfer-list.c', 'block/verity.c',
    'edify/builtins.c', 'edify/check.c', 'edify/eval.c', 'edify/lexer.c', 'edify/parser.c',
    'functions/block.c', 'functions/file.c', 'functions/functions.c', 'functions/metadata.c', 'functions/misc.c',
    'functions/output.c', 'functions/patch.c', 'functions/program.c', 'functions/status.c', 'functions/subprocess.c',
    'functions/system.c',
    dependencies: recovery_libraries))
