################################################################################
#
# update-engine
#
################################################################################

UPDATE_ENGINE_VERSION = 1.0.0
# The checkout that holds this tree. For another, set UPDATE_ENGINE_OVERRIDE_SRCDIR.
UPDATE_ENGINE_SITE = $(realpath $(BR2_EXTERNAL_UPDATE_ENGINE_PATH)/../..)
UPDATE_ENGINE_SITE_METHOD = local
UPDATE_ENGINE_OVERRIDE_SRCDIR_RSYNC_EXCLUSIONS = --exclude='/build*/' --exclude='/obj-*/'
UPDATE_ENGINE_LICENSE = proprietary
UPDATE_ENGINE_REDISTRIBUTE = NO
UPDATE_ENGINE_DEPENDENCIES = \
	host-pkgconf \
	host-protobuf-c \
	gmp \
	gnutls \
	libbsd \
	libcurl \
	nettle \
	protobuf-c \
	systemd \
	xz

# Buildroot has neither libdivsufsort nor scdoc, and the tests are never installed.
UPDATE_ENGINE_CONF_OPTS = \
	-Dengine=true \
	-Dnetwork_user=update-engine \
	-Ddivsufsort=disabled \
	-Dman=disabled \
	-Dtests=disabled

ifeq ($(BR2_PACKAGE_UPDATE_ENGINE_BZIP2),y)
UPDATE_ENGINE_CONF_OPTS += -Dbzip2=enabled
UPDATE_ENGINE_DEPENDENCIES += bzip2
else
UPDATE_ENGINE_CONF_OPTS += -Dbzip2=disabled
endif

ifeq ($(BR2_PACKAGE_UPDATE_ENGINE_ZSTD),y)
UPDATE_ENGINE_CONF_OPTS += -Dzstd=enabled
UPDATE_ENGINE_DEPENDENCIES += zstd
else
UPDATE_ENGINE_CONF_OPTS += -Dzstd=disabled
endif

ifeq ($(BR2_PACKAGE_UPDATE_ENGINE_BROTLI),y)
UPDATE_ENGINE_CONF_OPTS += -Dbrotli=enabled
UPDATE_ENGINE_DEPENDENCIES += brotli
else
UPDATE_ENGINE_CONF_OPTS += -Dbrotli=disabled
endif

ifeq ($(BR2_PACKAGE_UPDATE_ENGINE_ZLIB),y)
UPDATE_ENGINE_CONF_OPTS += -Dzlib=enabled
UPDATE_ENGINE_DEPENDENCIES += zlib
else
UPDATE_ENGINE_CONF_OPTS += -Dzlib=disabled
endif

ifeq ($(BR2_PACKAGE_UPDATE_ENGINE_LZ4),y)
UPDATE_ENGINE_CONF_OPTS += -Dlz4=enabled
UPDATE_ENGINE_DEPENDENCIES += lz4
else
UPDATE_ENGINE_CONF_OPTS += -Dlz4=disabled
endif

ifeq ($(BR2_PACKAGE_UPDATE_ENGINE_PKCS11),y)
UPDATE_ENGINE_CONF_OPTS += -Dpkcs11=enabled
UPDATE_ENGINE_DEPENDENCIES += p11-kit
else
UPDATE_ENGINE_CONF_OPTS += -Dpkcs11=disabled
endif

ifeq ($(BR2_PACKAGE_UPDATE_ENGINE_UBOOT),y)
UPDATE_ENGINE_CONF_OPTS += -Duboot=enabled
UPDATE_ENGINE_DEPENDENCIES += libubootenv
else
UPDATE_ENGINE_CONF_OPTS += -Duboot=disabled
endif

ifeq ($(BR2_PACKAGE_UPDATE_ENGINE_SHARING),y)
UPDATE_ENGINE_CONF_OPTS += -Dsharing=enabled
UPDATE_ENGINE_DEPENDENCIES += libmicrohttpd
else
UPDATE_ENGINE_CONF_OPTS += -Dsharing=disabled
endif

ifeq ($(BR2_PACKAGE_UPDATE_ENGINE_AVAHI),y)
UPDATE_ENGINE_CONF_OPTS += -Davahi=enabled
UPDATE_ENGINE_DEPENDENCIES += avahi
else
UPDATE_ENGINE_CONF_OPTS += -Davahi=disabled
endif

ifeq ($(BR2_PACKAGE_UPDATE_ENGINE_SNAPSHOTS),y)
UPDATE_ENGINE_CONF_OPTS += -Dsnapshots=enabled
UPDATE_ENGINE_DEPENDENCIES += lvm2 util-linux
else
UPDATE_ENGINE_CONF_OPTS += -Dsnapshots=disabled
endif

ifeq ($(BR2_PACKAGE_UPDATE_ENGINE_HAWKBIT),y)
UPDATE_ENGINE_CONF_OPTS += -Dhawkbit=enabled
UPDATE_ENGINE_DEPENDENCIES += json-c
else
UPDATE_ENGINE_CONF_OPTS += -Dhawkbit=disabled
endif

ifeq ($(BR2_PACKAGE_UPDATE_ENGINE_OMAHA),y)
UPDATE_ENGINE_CONF_OPTS += -Domaha=enabled
UPDATE_ENGINE_DEPENDENCIES += expat
else
UPDATE_ENGINE_CONF_OPTS += -Domaha=disabled
endif

ifeq ($(BR2_PACKAGE_UPDATE_ENGINE_SECCOMP),y)
UPDATE_ENGINE_CONF_OPTS += -Dseccomp=enabled
UPDATE_ENGINE_DEPENDENCIES += libseccomp
else
UPDATE_ENGINE_CONF_OPTS += -Dseccomp=disabled
endif

ifeq ($(BR2_PACKAGE_UPDATE_ENGINE_GENERATOR),y)
UPDATE_ENGINE_CONF_OPTS += -Dgenerator=enabled
UPDATE_ENGINE_DEPENDENCIES += e2fsprogs libzip
else
UPDATE_ENGINE_CONF_OPTS += -Dgenerator=disabled
endif

ifeq ($(BR2_PACKAGE_UPDATE_ENGINE_RECOVERY),y)
UPDATE_ENGINE_CONF_OPTS += -Drecovery=enabled
UPDATE_ENGINE_DEPENDENCIES += libzip
else
UPDATE_ENGINE_CONF_OPTS += -Drecovery=disabled
endif

define UPDATE_ENGINE_USERS
	update-engine -1 update-engine -1 * - - - Network of update-engine
endef

define UPDATE_ENGINE_TIDY_TARGET
	$(INSTALL) -d $(TARGET_DIR)/etc/update-engine/keys
	$(RM) -r $(TARGET_DIR)/usr/share/update-engine/examples
endef
UPDATE_ENGINE_POST_INSTALL_TARGET_HOOKS += UPDATE_ENGINE_TIDY_TARGET

HOST_UPDATE_ENGINE_OVERRIDE_SRCDIR_RSYNC_EXCLUSIONS = $(UPDATE_ENGINE_OVERRIDE_SRCDIR_RSYNC_EXCLUSIONS)
HOST_UPDATE_ENGINE_DEPENDENCIES = \
	host-brotli \
	host-bzip2 \
	host-e2fsprogs \
	host-gmp \
	host-gnutls \
	host-libbsd \
	host-libzip \
	host-lz4 \
	host-nettle \
	host-pkgconf \
	host-protobuf-c \
	host-xz \
	host-zlib \
	host-zstd
HOST_UPDATE_ENGINE_CONF_OPTS = \
	-Dengine=false \
	-Dauto_features=disabled \
	-Dgenerator=enabled \
	-Dbrotli=enabled \
	-Dbzip2=enabled \
	-Dlz4=enabled \
	-Dzlib=enabled \
	-Dzstd=enabled

$(eval $(meson-package))
$(eval $(host-meson-package))
