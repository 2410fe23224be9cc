project('update-engine', 'c',
  version: '1.0.0',
  meson_version: '>= 1.0.0',
  default_options: ['c_std=c11', 'warning_level=2', 'buildtype=debugoptimized'])

cc = meson.get_compiler('c')
add_project_arguments(
  '-D_GNU_SOURCE', '-D_FILE_OFFSET_BITS=64',
  '-Wconversion', '-Wshadow', '-Wformat=2', '-Wmissing-prototypes', '-Wstrict-prototypes', '-Wvla',
  language: 'c')

# For _Fork(), and the GNU forms of strerror_r() and the like.
if not cc.compiles('#include <features.h>\n#if !__GLIBC_PREREQ(2, 34)\n#error\n#endif\nint main(void);', name: 'glibc')
  error('glibc 2.34 or later is needed')
endif

threads = dependency('threads')
has_engine = get_option('engine')
absent = dependency('', required: false)
libsystemd = has_engine ? dependency('libsystemd', version: '>= 247') : absent
protobuf_c = dependency('libprotobuf-c', version: '>= 1.0')
gnutls = dependency('gnutls', version: '>= 3.6.13')
nettle = dependency('nettle', version: '>= 3.8')
# nettle's public-key half, and its numbers unless it has its own. GnuTLS links both.
hogweed = [dependency('hogweed'), dependency('gmp', required: false)]
libcurl = has_engine ? dependency('libcurl', version: '>= 7.87') : absent
liblzma = dependency('liblzma', version: '>= 5.2')
libbsd = dependency('libbsd', version: '>= 0.8')

# Yocto's and Buildroot's GnuTLS lack these functions by default.
gnutls_has_pkcs11 = cc.has_function('gnutls_pkcs11_obj_init', dependencies: gnutls)
pkcs11 = get_option('pkcs11').require(gnutls_has_pkcs11, error_message: 'GnuTLS was built without p11-kit')

# Each optional library sets HAVE_<NAME> to 0 or 1 in build-config.h.
optional = {
  'bzip2': cc.find_library('bz2', has_headers: 'bzlib.h', required: get_option('bzip2')),
  'zstd': dependency('libzstd', version: '>= 1.4', required: get_option('zstd')),
  'brotli': dependency('libbrotlidec', required: get_option('brotli')),
  'zlib': dependency('zlib', required: get_option('zlib')),
  'lz4': dependency('liblz4', version: '>= 1.9.3', required: get_option('lz4')),
  'p11_kit': dependency('p11-kit-1', required: pkcs11),
  'ubootenv': dependency('libubootenv', required: get_option('uboot')),
  'microhttpd': dependency('libmicrohttpd', version: '>= 0.9.71', required: get_option('sharing')),
  'avahi': dependency('avahi-client', required: get_option('avahi')),
  'devmapper': dependency('devmapper', required: get_option('snapshots')),
  'json_c': dependency('json-c', version: '>= 0.15', required: get_option('hawkbit')),
  'seccomp': dependency('libseccomp', version: '>= 2.5', required: get_option('seccomp')),
  'divsufsort': dependency('libdivsufsort', required: get_option('divsufsort')),
  'expat': dependency('expat', version: '>= 2.2', required: get_option('omaha')),
}

conf = configuration_data()
conf.set_quoted('PROJECT_VERSION', meson.project_version())
conf.set_quoted('BINDIR', get_option('prefix') / get_option('bindir'))
conf.set_quoted('LIBEXECDIR', get_option('prefix') / get_option('libexecdir'))
conf.set_quoted('NETWORK_USER', get_option('network_user'))
foreach name, library : optional
  conf.set10('HAVE_' + name.to_upper(), library.found())
endforeach
conf.set10('HAVE_SYSTEMD', libsystemd.found())
conf.set10('HAVE_GNUTLS_PKCS11', gnutls_has_pkcs11)
conf.set10('HAVE_UBOOTENV_YAML',
  optional['ubootenv'].found() and cc.has_function('libuboot_namespace_from_dt', dependencies: optional['ubootenv']))
configure_file(output: 'build-config.h', configuration: conf)

includes = include_directories('.', 'src')

subdir('proto')
subdir('src')
subdir('man')

if has_engine
  subdir('dbus')
  subdir('units')
  subdir('tests')
  install_subdir('docs/examples', install_dir: get_option('datadir') / 'update-engine')
endif
