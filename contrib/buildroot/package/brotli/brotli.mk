################################################################################
#
# brotli
#
################################################################################

HOST_BROTLI_CONF_OPTS = -DBROTLI_DISABLE_TESTS=ON -DBROTLI_BUNDLED_MODE=OFF

$(eval $(host-cmake-package))

HOST_BROTLI_PKGDIR = $(BROTLI_PKGDIR)
