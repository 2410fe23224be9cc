slots = declare_dependency(
  dependencies: [boot, storage],
  link_with: static_library('slots',
    'directory.c', 'machine.c', 'metrics.c', 'observe.c', 'record.c', 'report.c', 'slots.c', 'state.c',
    dependencies: [boot, storage]))

# The pure part and all that it needs, for the test that walks it.
machine_sources = files('machine.c', 'observe.c', 'record.c', 'state.c', '../boot/state.c', '../base/config.c',
  '../base/error.c', '../base/fileio.c', '../base/memory.c', '../base/sha256.c', '../base/text.c', '../base/textfile.c')
