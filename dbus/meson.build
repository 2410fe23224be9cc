datadir = get_option('datadir')
install_data('org.updateengine.UpdateEngine1.conf', install_dir: datadir / 'dbus-1/system.d')
install_data('org.updateengine.UpdateEngine1.service', install_dir: datadir / 'dbus-1/system-services')
install_data('org.updateengine.UpdateEngine1.policy', install_dir: datadir / 'polkit-1/actions')
install_data('org.updateengine.UpdateEngine1.xml', install_dir: datadir / 'dbus-1/interfaces')

# The template is for a User= of the administrator's choice.
install_data('update-engine-network.conf.in', install_dir: datadir / 'update-engine')
if get_option('network_user') != ''
  configure_file(input: 'update-engine-network.conf.in', output: 'update-engine-network.conf',
    install_dir: datadir / 'dbus-1/system.d', configuration: {'user': get_option('network_user')})
endif
