base_libraries = [threads, libsystemd, nettle, libbsd, liblzma]
base = declare_dependency(
  include_directories: includes,
  dependencies: base_libraries,
  link_with: static_library('base',
    'clock.c', 'config.c', 'cpu.c', 'device.c', 'device-name.c', 'error.c', 'fileio.c', 'gate.c', 'gpt-table.c',
    'io-buffer.c', 'log.c', 'loop-device.c', 'memory.c', 'options.c', 'progress-bar.c', 'secrets.c',
    'sectors.c', 'sha256.c', 'sysfs.c', 'text.c', 'textfile.c', 'ubi-volume.c', 'version.c',
    libsystemd.found() ? ['bus.c', 'child.c', 'loop.c', 'pool.c', 'supervisor.c'] : [],
    include_directories: includes, dependencies: base_libraries))
