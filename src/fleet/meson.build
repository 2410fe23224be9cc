fleet_sources = files(
  'identity.c', 'install.c', 'reboot.c', 'request.c', 'round.c', 'server.c', 'static.c', 'template.c')
fleet_libraries = [engine, optional['json_c'], optional['expat']]

fleet = declare_dependency(
  dependencies: fleet_libraries,
  link_with: static_library('fleet', fleet_sources, dependencies: fleet_libraries))
