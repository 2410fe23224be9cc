engine_libraries = [payload, fetch, slots, share]
engine = declare_dependency(
  dependencies: engine_libraries,
  link_with: static_library('engine',
    'attempt.c', 'attempter.c', 'checkpoint.c', 'checkpointer.c', 'decryption.c',
    'hold.c', 'hook-files.c', 'hooks.c', 'intake.c',
    'meter.c', 'mount.c', 'performer.c', 'plan.c', 'preflight.c', 'preflight-devices.c', 'processor.c', 'query.c',
    'readback.c', 'reboot-question.c', 'transactions.c', 'actions/ask.c', 'actions/begin.c',
    'actions/cleanup.c', 'actions/copy.c', 'actions/download.c', 'actions/heal.c', 'actions/merge.c',
    'actions/plan.c',
    'actions/postinstall.c', 'actions/switch.c', 'actions/verify.c', 'actions/verity.c',
    'compressors.c', 'finder.c', 'moves.c', 'reuse.c', 'steps.c',
    dependencies: engine_libraries))
