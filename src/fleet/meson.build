fleet = declare_dependency(
  dependencies: fetch,
  link_with: static_library('fleet', 'identity.c', 'poll.c', 'reboot.c', 'template.c', dependencies: fetch))
