SUMMARY = "A/B system updater for devices with systemd"
DESCRIPTION = "Streams a signed full or delta payload into the inactive slot, resumes after a power cut, \
switches the bootloader, and rolls back if the new system does not come up healthy."
LICENSE = "CLOSED"

FILESEXTRAPATHS:prepend := "${UPDATE_ENGINE_SOURCE}:"
SOURCE_PARTS = "meson.build meson_options.txt dbus docs/examples initramfs man proto src tests units"
SRC_URI = "${@' '.join('file://%s;subdir=${BP}' % part for part in d.getVar('SOURCE_PARTS').split())}"

inherit meson pkgconfig systemd useradd bash-completion features_check

REQUIRED_DISTRO_FEATURES:class-target = "systemd"
COMPATIBLE_HOST:libc-musl:class-target = "null"

DEPENDS = "gmp gnutls libbsd nettle protobuf-c protobuf-c-native xz"
DEPENDS:append:class-target = " curl systemd"
# bzip2-native stands for the host's program, and brings no library.
DEPENDS:append:class-native = " bzip2-replacement-native"

COMPRESSORS = "bzip2 zstd brotli zlib lz4"
PACKAGECONFIG ??= "${COMPRESSORS} ${@bb.utils.filter('DISTRO_FEATURES', 'seccomp', d)}"
PACKAGECONFIG:class-native ??= "${COMPRESSORS} generator"
PACKAGECONFIG:class-nativesdk ??= "${COMPRESSORS} generator"

PACKAGECONFIG[bzip2] = "-Dbzip2=enabled,-Dbzip2=disabled,bzip2"
PACKAGECONFIG[zstd] = "-Dzstd=enabled,-Dzstd=disabled,zstd"
PACKAGECONFIG[brotli] = "-Dbrotli=enabled,-Dbrotli=disabled,brotli"
PACKAGECONFIG[zlib] = "-Dzlib=enabled,-Dzlib=disabled,zlib"
PACKAGECONFIG[lz4] = "-Dlz4=enabled,-Dlz4=disabled,lz4"
# Needs p11-kit in the PACKAGECONFIG of gnutls.
PACKAGECONFIG[pkcs11] = "-Dpkcs11=enabled,-Dpkcs11=disabled,p11-kit"
PACKAGECONFIG[uboot] = "-Duboot=enabled,-Duboot=disabled,libubootenv"
PACKAGECONFIG[sharing] = "-Dsharing=enabled,-Dsharing=disabled,libmicrohttpd"
PACKAGECONFIG[avahi] = "-Davahi=enabled,-Davahi=disabled,avahi,,avahi-daemon"
PACKAGECONFIG[snapshots] = "-Dsnapshots=enabled,-Dsnapshots=disabled,libdevmapper util-linux"
PACKAGECONFIG[hawkbit] = "-Dhawkbit=enabled,-Dhawkbit=disabled,json-c"
PACKAGECONFIG[omaha] = "-Domaha=enabled,-Domaha=disabled,expat"
PACKAGECONFIG[seccomp] = "-Dseccomp=enabled,-Dseccomp=disabled,libseccomp"
# Needs all of COMPRESSORS.
PACKAGECONFIG[generator] = "-Dgenerator=enabled,-Dgenerator=disabled,e2fsprogs libzip"
# Needs a recipe from another layer.
PACKAGECONFIG[divsufsort] = "-Ddivsufsort=enabled,-Ddivsufsort=disabled,libdivsufsort"
# Needs bzip2, brotli and zlib.
PACKAGECONFIG[recovery] = "-Drecovery=enabled,-Drecovery=disabled,libzip"
# On scarthgap, needs a recipe from another layer.
PACKAGECONFIG[man] = "-Dman=enabled,-Dman=disabled,scdoc-native"
# They are compiled, but not installed.
PACKAGECONFIG[tests] = "-Dtests=enabled,-Dtests=disabled,cmocka"

# There is no libsystemd for the build host or the SDK.
EXTRA_OEMESON = "-Dengine=false"
EXTRA_OEMESON:class-target = "-Dengine=true -Dnetwork_user=update-engine -Dsystemdsystemunitdir=${systemd_system_unitdir}"

do_install:append:class-target() {
    install -d ${D}${sysconfdir}/update-engine/keys
    # Only Debian has it.
    rm -rf ${D}${datadir}/initramfs-tools
}

USERADD_PACKAGES = "${PN}"
USERADD_PARAM:${PN} = "--system --user-group --no-create-home --home-dir / --shell /sbin/nologin update-engine"

# The bus starts the daemon. Polling is for the image to enable.
SYSTEMD_SERVICE:${PN} = "update-engine-mark-good.service"

PACKAGE_BEFORE_PN += "${PN}-tools ${PN}-notify ${PN}-dracut"

FILES:${PN} += " \
    ${datadir}/dbus-1 \
    ${datadir}/polkit-1 \
    ${nonarch_libdir}/sysusers.d \
    ${systemd_system_unitdir} \
    ${systemd_unitdir}/system-preset \
"
FILES:${PN}-doc += "${datadir}/update-engine/examples"
FILES:${PN}-dracut = "${nonarch_libdir}/dracut"
FILES:${PN}-notify = "${bindir}/update-engine-notify ${systemd_user_unitdir}"
FILES:${PN}-tools = "${bindir}/update-payload"

RDEPENDS:${PN}:append:class-target = " systemd"
RDEPENDS:${PN}-dracut:class-target = "${PN} bash"
RDEPENDS:${PN}-notify:class-target = "${PN}"
RRECOMMENDS:${PN}:append:class-target = " ca-certificates ${@bb.utils.filter('DISTRO_FEATURES', 'polkit', d)}"

BBCLASSEXTEND = "native nativesdk"
