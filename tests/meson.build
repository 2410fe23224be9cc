cmocka = dependency('cmocka', required: get_option('tests'))
if not cmocka.found()
  subdir_done()
endif

# FOLDER/test-NAME.c and what it links. pytest runs each.
unit_tests = {
  'base/test-base.c': base,
  'codec/test-bspatch.c': generate,
  'codec/test-decoder.c': generate,
  'codec/test-puff.c': generate,
  'engine/test-engine.c': engine,
  'payload/test-verity.c': payload,
}
foreach source, libraries : unit_tests
  name = source.split('/')[1].split('.')[0]
  test(name, executable(name, source, dependencies: [cmocka, libraries]))
endforeach

# Programs through which pytest calls one part of the product alone.
executable('boot-driver', 'boot/boot-driver.c', dependencies: boot)

subdir('fuzz')
subdir('powercut')
