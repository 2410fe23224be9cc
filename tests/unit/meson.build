# test-NAME.c and what it links. pytest runs every test-* program that is built here.
unit_tests = {
  'base': base,
  'engine': engine,
  'bspatch': generate,
  'decoder': generate,
  'puff': generate,
  'verity': payload,
}

foreach name, libraries : unit_tests
  test(name, executable('test-' + name, 'test-' + name + '.c', dependencies: [cmocka, libraries]))
endforeach
