fetch_libraries = [base, libcurl, gnutls]
fetch = declare_dependency(
  dependencies: fetch_libraries,
  link_with: static_library('fetch',
    'curl-loop.c', 'fetcher.c', 'file.c', 'http.c', 'http-error.c', 'http-options.c', 'http-response.c',
    'proxy.c', 'tls.c', 'url.c',
    dependencies: fetch_libraries))
