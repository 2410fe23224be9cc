datadir = get_option('datadir')
install_data('org.updateengine.UpdateEngine1.conf', install_dir: datadir / 'dbus-1/system.d')
install_data('org.updateengine.UpdateEngine1.service', install_dir: datadir / 'dbus-1/system-services')
install_data('org.updateengine.UpdateEngine1.policy', install_dir: datadir / 'polkit-1/actions')
