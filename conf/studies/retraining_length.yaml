methods: [thesis, author-april, author-march, random, dense] # random takes author-march's MACs
cells: # each of the 20 epochs has epoch_images; null means the whole training split
  - { dataset: cifar10, epoch_images: 1024, seeds: 3 }
  - { dataset: cifar10, epoch_images: 4096, seeds: 1 }
  - { dataset: cifar10, epoch_images: 16384, seeds: 1, methods: [author-march, dense] }
  - { dataset: cifar10, epoch_images: null, seeds: 1, methods: [author-march] }
  - { dataset: cifar100, epoch_images: 4096, seeds: 1 }
single_images: 2000 # test images for the accuracy at batch 1
overrides:
  - retrain.freeze_first=true
  - retrain.decay=step
  - retrain.decay_epochs=8
  - schedule.gap=3
  - schedule.post_epochs=11
model: [] # further overrides, which make the profile's dense model affordable
