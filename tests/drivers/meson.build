# Programs through which pytest calls one part of the product alone.
executable('boot-driver', 'boot-driver.c', dependencies: boot)
