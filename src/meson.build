# In dependency order: a folder includes only from the rows above its own.
folders = [
  'base',
  'codec',
  'net', 'payload',
  'boot', 'fetch', 'share', 'storage',
  'slots',
  'engine', 'generate', 'recovery',
  'fleet',
  'programs',
]

foreach folder : has_engine ? folders : ['base', 'codec', 'payload', 'storage', 'generate', 'programs']
  subdir(folder)
endforeach
