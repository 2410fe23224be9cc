fleet = declare_dependency(
  dependencies: fetch,
  link_with: static_library('fleet', 'identity.c', 'reboot.c', dependencies: fetch))
