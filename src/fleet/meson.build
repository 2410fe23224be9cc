fleet_sources = files(
  'choose.c', 'confined-reply.c', 'identity.c', 'install.c', 'job.c', 'orders.c', 'reboot.c', 'request.c', 'round.c',
  'schedule.c', 'server.c', 'session.c', 'standing.c', 'static.c', 'template.c')
if optional['expat'].found()
  fleet_sources += files('omaha.c', 'omaha-reply.c', 'semver.c')
endif
if optional['json_c'].found()
  fleet_sources += files('hawkbit.c', 'hawkbit-body.c', 'hawkbit-consent.c', 'hawkbit-reply.c')
endif
fleet_libraries = [engine, optional['json_c'], optional['expat']]

fleet = declare_dependency(
  dependencies: fleet_libraries,
  link_with: static_library('fleet', fleet_sources, dependencies: fleet_libraries))
