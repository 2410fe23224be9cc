include $(BR2_EXTERNAL_UPDATE_ENGINE_PATH)/package/update-engine/update-engine.mk

# Host variants that host-update-engine needs, as long as Buildroot has none. Each
# takes its version, source, hashes and patches from Buildroot's target package.
include $(foreach p,brotli libbsd libmd,\
	$(if $(HOST_$(call UPPERCASE,$(p))_NAME),,$(BR2_EXTERNAL_UPDATE_ENGINE_PATH)/package/$(p)/$(p).mk))
