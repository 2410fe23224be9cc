share_sources = ['cache.c', 'confined.c', 'listen.c', 'offers.c', 'relay.c', 'sharing.c']
share_sources += optional['microhttpd'].found() ? 'server.c' : []
share_sources += optional['avahi'].found() ? 'discovery.c' : []
share_libraries = [net, optional['microhttpd'], optional['avahi']]
share = declare_dependency(
  dependencies: share_libraries,
  link_with: static_library('share', share_sources, dependencies: share_libraries))
