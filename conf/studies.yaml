# What the studies share. Each file studies/NAME.yaml is found by itself, and becomes studies.NAME.
# All are at the scale of the cpu profile; other profiles override what differs.
# A study's `overrides` apply to each run that it trains; those on the command line win over them.
defaults:
  - optional studies: all # the list of those files, which __init__.py makes
  - _self_

studies:
  datasets: [cifar10, cifar100]
  models: [alexnet, vgg11]
  trained_timing: { batches: 9, single_images: 61 }
