# fuzz-NAME.c and what it links. Without libFuzzer each is a program that replays the files it is given,
# which pytest does for inputs/NAME/.
fuzz_targets = {
  'payload': payload,
  'certificates': payload,
  'envelope': payload,
  'text': engine,
  'zip': payload,
  'boot': declare_dependency(dependencies: boot, link_args: '-Wl,--wrap=open64,--wrap=ioctl,--wrap=program_run'),
  'snapshot': storage,
  'edify': recovery,
  'imgpatch': recovery,
  'package-signature': recovery,
  'transfer-list': recovery,
  'bspatch': codec,
  'puffpatch': codec,
  'repatch': generate,
  'unpack': generate,
}
if optional['lz4'].found()
  fuzz_targets += {'lz4diff': codec}
endif
if optional['json_c'].found()
  fuzz_targets += {'hawkbit': fleet}
endif
if optional['json_c'].found() and optional['expat'].found()
  fuzz_targets += {'netchild': fleet}
endif

foreach name, libraries : fuzz_targets
  executable('fuzz-' + name, 'fuzz-' + name + '.c', get_option('fuzzers') ? [] : 'replay.c',
    dependencies: libraries, link_args: get_option('fuzzers') ? '-fsanitize=fuzzer' : [])
endforeach
