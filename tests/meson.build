cmocka = dependency('cmocka', required: get_option('tests'))
if not cmocka.found()
  subdir_done()
endif

# FOLDER/test-NAME.c and what it links. pytest runs each.
unit_tests = {
  'base/test-base.c': base,
  'codec/test-bspatch.c': generate,
  'codec/test-decoder.c': generate,
  'codec/test-pack.c': generate,
  'codec/test-puff.c': generate,
  'codec/test-sieve.c': codec,
  'engine/test-engine.c': engine,
  'generate/test-adaptive.c': generate,
  'generate/test-sais.c': generate,
  'payload/test-verity.c': payload,
  'storage/test-flash.c': storage,
  'storage/test-map.c': storage,
}
if optional['json_c'].found()
  unit_tests += {'fleet/test-hawkbit.c': fleet}
endif
foreach source, libraries : unit_tests
  name = source.split('/')[1].split('.')[0]
  test(name, executable(name, source, dependencies: [cmocka, libraries]))
endforeach

# Programs through which pytest calls one part of the product alone.
executable('boot-driver', 'boot/boot-driver.c', dependencies: boot)
shared_module('stand-ins', 'boot/stand-ins.c', override_options: ['b_sanitize=none'],
  dependencies: cc.find_library('dl', required: false))
# Stands in for another version of libzstd.
if optional['zstd'].found()
  shared_module('other-zstd', 'engine/other-zstd.c', override_options: ['b_sanitize=none'],
    dependencies: [optional['zstd'], cc.find_library('dl', required: false)])
endif

# Tries from inside the network child what it must not be able to do.
shared_module('attempts', 'net/attempts.c', override_options: ['b_sanitize=none'])
# As if built with -Dnetwork_user=nobody.
executable('sideload-with-default-user', '../src/programs/sideload/main.c', '../src/net/user.c',
  c_args: '-DDEFAULT_USER="nobody"', dependencies: engine)

# Not sanitized, for speed: the same code runs under the sanitizers in the daemon.
fast = ['b_sanitize=none', 'optimization=2']
slots_model = static_library('slots-model', 'slots/loaders.c', 'slots/records.c', 'slots/root.c', 'slots/rules.c',
  'slots/world.c', 'slots/barebox.c', 'slots/efi.c', 'slots/efibootguard.c', 'slots/tryboot.c', '../src/boot/one-try.c',
  machine_sources, include_directories: includes, dependencies: base_libraries, override_options: fast)
foreach name : ['walk', 'path', 'changes']
  executable('slots-' + name, 'slots' / name + '.c', include_directories: includes, dependencies: base_libraries,
    link_with: slots_model, override_options: fast)
endforeach

subdir('fuzz')
subdir('powercut')
