net_libraries = [base, optional['seccomp']]
net = declare_dependency(
  dependencies: net_libraries,
  link_with: static_library('net',
    'call.c', 'filter.c', 'keeper.c', 'message.c', 'netchild.c', 'parent.c', 'probe.c', 'process.c',
    'sandbox.c', 'user.c',
    dependencies: net_libraries))
