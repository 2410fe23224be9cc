# One folder a program.

executable('update-payload',
  'payload/create.c', 'payload/info.c', 'payload/main.c', 'payload/properties.c',
  dependencies: generate, install: true)
