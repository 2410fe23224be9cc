################################################################################
#
# libbsd
#
################################################################################

HOST_LIBBSD_DEPENDENCIES = host-libmd

$(eval $(host-autotools-package))

HOST_LIBBSD_PKGDIR = $(LIBBSD_PKGDIR)
