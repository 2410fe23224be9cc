scdoc = find_program('scdoc', native: true, required: get_option('man'))

pages = not has_engine ? [] : [
  'org.updateengine.UpdateEngine1.5', 'update-engine.conf.5', 'update-engine-boot.7', 'update-engine-network.8',
  'update-engine-notify.1', 'update-enginectl.1', 'update-engined.8', 'update_engine_client.1',
  'update_engine_sideload.8',
]

if has_engine and not is_disabler(recovery)
  pages += ['update-recovery.8', 'updater.8']
endif

if has_engine and has_mapper
  pages += 'update-engine-map.8'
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
