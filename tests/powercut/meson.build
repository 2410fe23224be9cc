# Never sanitized: it is also loaded into shells and other programs that are not.
shared_module('powercut', 'calls.c', 'journal.c', include_directories: includes,
  dependencies: cc.find_library('dl', required: false), override_options: ['b_sanitize=none'])

executable('powercut-subject', 'subject.c', dependencies: base)
