# One folder a program.

executable('update-payload',
  'payload/create.c', 'payload/extract.c', 'payload/info.c', 'payload/main.c', 'payload/properties.c',
  'payload/sign.c', 'payload/verify.c',
  dependencies: generate, install: true)
