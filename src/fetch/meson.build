fetch_libraries = [net, libcurl, gnutls]
fetch = declare_dependency(
  dependencies: fetch_libraries,
  link_with: static_library('fetch',
    'confined.c', 'credentials.c', 'curl-loop.c', 'fetcher.c', 'file.c', 'handover.c', 'http.c', 'http-error.c',
    'http-options.c', 'http-response.c', 'proxy.c', 'relay.c', 'tls.c', 'url.c',
    dependencies: fetch_libraries))
