engine_libraries = [payload, fetch, boot, share]
engine = declare_dependency(
  dependencies: engine_libraries,
  link_with: static_library('engine',
    'action-cleanup.c', 'action-copy.c', 'action-download.c', 'action-heal.c', 'action-plan.c',
    'action-postinstall.c', 'action-switch.c', 'action-verify.c', 'action-verity.c',
    'attempt.c', 'attempter.c', 'checkpoint.c', 'checkpointer.c', 'intake.c', 'ledger.c', 'meter.c',
    'metrics.c', 'mount.c',
    'performer.c', 'plan.c', 'preflight.c', 'processor.c', 'query.c', 'readback.c', 'record.c', 'slots.c', 'state.c',
    dependencies: engine_libraries))
