# In dependency order: a folder includes only from the rows above its own.
subdir('base')

subdir('codec')

subdir('net')
subdir('payload')

subdir('boot')
subdir('fetch')
subdir('share')
subdir('storage')

subdir('slots')

subdir('engine')

subdir('generate')

subdir('recovery')

subdir('fleet')

subdir('programs')
