systemd_dir = get_option('prefix') / 'lib/systemd'
system_unit_dir = get_option('systemdsystemunitdir') != '' ? get_option('systemdsystemunitdir') : systemd_dir / 'system'

foreach unit, folder : {
  'update-engine.service': system_unit_dir,
  'update-engine-fleet.service': system_unit_dir,
  'update-engine-mark-bad.service': system_unit_dir,
  'update-engine-mark-good.service': system_unit_dir,
  'update-engine-poll.service': system_unit_dir,
  'update-engine-notify.service': systemd_dir / 'user',
}
  configure_file(input: unit + '.in', output: unit, install_dir: folder,
    configuration: {'bindir': get_option('prefix') / get_option('bindir')})
endforeach
install_data('update-engine-poll.timer', install_dir: system_unit_dir)
install_data('bless-boot.conf', rename: 'update-engine.conf',
  install_dir: system_unit_dir / 'systemd-bless-boot.service.d')
install_data('80-update-engine.preset', install_dir: system_unit_dir + '-preset')

if get_option('network_user') != ''
  configure_file(input: 'update-engine.sysusers.in', output: 'update-engine.conf',
    install_dir: get_option('prefix') / 'lib/sysusers.d', configuration: {'user': get_option('network_user')})
endif

install_data('update-enginectl.bash', rename: 'update-enginectl',
  install_dir: get_option('datadir') / 'bash-completion/completions')
