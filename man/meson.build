scdoc = find_program('scdoc', native: true, required: get_option('man'))

pages = [
  'update-engine-boot.7',
]

if not is_disabler(recovery)
  pages += ['update-recovery.8', 'updater.8']
endif

if not is_disabler(generate)
  pages += 'update-payload.1'
endif

if scdoc.found()
  foreach page : pages
    custom_target(page, input: page + '.scd', output: page, command: scdoc, feed: true, capture: true,
      install: true, install_dir: get_option('mandir') / 'man' + page.split('.')[-1])
  endforeach
endif
