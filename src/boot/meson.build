boot_libraries = [base]
boot = declare_dependency(
  dependencies: boot_libraries,
  link_with: static_library('boot',
    'boot.c', 'file.c',
    dependencies: boot_libraries))
