base_libraries = [threads, libsystemd, nettle, libbsd, liblzma]
base = declare_dependency(
  include_directories: includes,
  dependencies: base_libraries,
  link_with: static_library('base',
    'bus.c', 'child.c', 'config.c', 'device.c', 'device-name.c', 'error.c', 'fileio.c', 'gate.c', 'gpt-table.c',
    'io-buffer.c', 'log.c', 'loop.c', 'loop-device.c', 'memory.c', 'options.c', 'pool.c', 'progress-bar.c', 'secrets.c',
    'sectors.c', 'sha256.c', 'supervisor.c', 'text.c', 'textfile.c', 'version.c',
    include_directories: includes, dependencies: base_libraries))
