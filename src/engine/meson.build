engine_libraries = [payload, fetch, slots, share]
engine = declare_dependency(
  dependencies: engine_libraries,
  link_with: static_library('engine',
    'attempt.c', 'attempter.c', 'checkpoint.c', 'checkpointer.c', 'intake.c', 'meter.c', 'mount.c', 'performer.c',
    'plan.c', 'preflight.c', 'processor.c', 'query.c', 'readback.c', 'transactions.c',
    'actions/cleanup.c', 'actions/copy.c', 'actions/download.c', 'actions/heal.c', 'actions/plan.c',
    'actions/postinstall.c', 'actions/switch.c', 'actions/verify.c', 'actions/verity.c',
    dependencies: engine_libraries))
