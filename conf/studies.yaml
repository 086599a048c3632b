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
  cells: # of the studies that train. A cell is named DATA/MODEL/METHOD/SEED, and * matches anything.
    only: null # run only the cells that match, if they are missing
    again: null # run only the cells that match, and train them again
    timed: true # false leaves their times to a later command, as for when the machine is idle
  bench: # the other name of the study runtimes
    models: [alexnet, vgg11] # or resnet18
    width: 1.0
    threads: [1, 2]
    rounds: [[1, 15], [16, 3]] # batch size, timed rounds
    repeats: { alexnet: 3 } # times as many rounds, since its calls are short and so noisier
  imagenet: # for the studies of real networks
    root: null # a folder of photos; ImageNet's 1,000 class folders also give accuracy
    # A path is imagenet for torchvision's download, a state dict's file, or null for random weights.
    # A note is printed beside the results.
    alexnet: { path: imagenet, note: null }
    squeezenet1_1: { path: imagenet, note: null }
    resnet50: { path: imagenet, note: null, original_strides: false } # true: in the 1x1, not the 3x3
