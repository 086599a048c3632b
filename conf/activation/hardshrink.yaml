name: hardshrink
