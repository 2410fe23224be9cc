# One folder a program.

executable('update-payload',
  'payload/add-recipients.c', 'payload/create.c', 'payload/extract.c', 'payload/info.c', 'payload/keys.c',
  'payload/main.c', 'payload/properties.c',
  'payload/sign.c', 'payload/verify.c',
  dependencies: [generate, storage], install: true)

if not has_engine
  subdir_done()
endif

executable('update-engined',
  'daemon/authorize.c', 'daemon/main.c', 'daemon/methods.c', 'daemon/overtime.c', 'daemon/properties.c',
  'daemon/service.c',
  dependencies: engine, install: true)

executable('update_engine_sideload', 'sideload/main.c', dependencies: engine, install: true)

libmount = dependency('mount', required: get_option('snapshots'))
has_mapper = libmount.found() and optional['devmapper'].found()
if has_mapper
  executable('update-engine-map', 'map/fstab.c', 'map/main.c', dependencies: [slots, libmount], install: true)
  install_subdir(meson.project_source_root() / 'initramfs/initramfs-tools', install_dir: get_option('datadir'))
  install_subdir(meson.project_source_root() / 'initramfs/90update-engine',
    install_dir: get_option('prefix') / 'lib/dracut/modules.d')
endif

# What the three clients of the daemon share.
remote = declare_dependency(dependencies: base,
  link_with: static_library('remote', 'remote/follow.c', 'remote/remote.c', dependencies: base))

executable('update-enginectl',
  'ctl/apply.c', 'ctl/check.c', 'ctl/check-network.c', 'ctl/check-signers.c',
  'ctl/check-storage.c', 'ctl/engine.c', 'ctl/main.c', 'ctl/poll.c', 'ctl/status.c',
  dependencies: [remote, fleet, engine], install: true)

executable('update-engine-network', 'network/main.c', dependencies: fleet, install: true,
  install_dir: get_option('libexecdir'))

executable('update_engine_client', 'client/main.c', dependencies: [remote, payload], install: true)

executable('update-engine-notify', 'notify/main.c', 'notify/notification.c', dependencies: remote, install: true)

executable('update-recovery', 'recovery/main.c', dependencies: recovery, install: true)
executable('updater', 'updater-main/main.c', dependencies: recovery, install: true)
