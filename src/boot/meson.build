boot_libraries = [base, liblzma, optional['ubootenv']]
boot = declare_dependency(
  dependencies: boot_libraries,
  link_with: static_library('boot',
    'autoboot.c', 'backend.c', 'boot.c', 'detect.c', 'loader-entry.c', 'order.c', 'program.c', 'state.c',
    'android-misc.c', 'exec.c', 'file.c', 'gpt.c', 'grub.c', 'systemd-boot.c',
    'barebox.c', 'tryboot.c',
    'efi.c', 'efibootguard.c', 'efivars.c', 'one-try.c', 'uki.c',
    optional['ubootenv'].found() ? 'uboot.c' : [],
    dependencies: boot_libraries))
