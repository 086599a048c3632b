# @package _global_
# The thesis's optimiser and schedule on full-width models with smaller images. Retraining is a tenth
# of Table 5.2's: a fifth of its epochs, each of half the images.
defaults:
  - override /data: cifar10

profile:
  name: long
  differences: >-
    The thesis's optimiser, learning rate, hash settings and order of replacement, on full-width
    models with smaller images. AlexNet has ImageNet's convolutions and takes 128 pixels, and its
    first layer is not retrained. VGG-11 takes 32 pixels and starts from scratch with BatchNorm,
    which is then folded.
  by_model: # any other model takes the value that stands beside each key below
    alexnet:
      size: 128
      weights: ${studies.imagenet.alexnet.path}
      shift: 12
      warm_up: 4
      epochs: 10
      lr: 0.004
      freeze_first: true
      cache_first: false
    vgg11:
      batchnorm: true
  model:
    size: ${oc.select:profile.by_model.${model.name}.size,32}
    width: 1.0
    batchnorm: ${oc.select:profile.by_model.${model.name}.batchnorm,false}
    dropout: 0.5
    weights: ${oc.select:profile.by_model.${model.name}.weights,null}
  gap: { alexnet-cifar100: 6 }
  post_epochs: { cifar100: 10 }

dense_seed: 0
data:
  shift: ${oc.select:profile.by_model.${model.name}.shift,4}
warm_up:
  epochs: ${oc.select:profile.by_model.${model.name}.warm_up,0}
baseline: # the thesis gives no schedule for the dense model
  epochs: ${oc.select:profile.by_model.${model.name}.epochs,30}
  lr: ${oc.select:profile.by_model.${model.name}.lr,0.05}
  weight_decay: 0.0005
  label_smoothing: 0.0
retrain:
  optimizer: sgd
  lr: 0.001
  weight_decay: 0.0
  label_smoothing: 0.0
  clip: null
  decay: step
  decay_epochs: 6
  warmup_steps: 0
  distillation: 0.0
  epoch_images: 25000
  freeze_first: ${oc.select:profile.by_model.${model.name}.freeze_first,false}
  cache_first: ${oc.select:profile.by_model.${model.name}.cache_first,true}
schedule:
  gap: ${oc.select:profile.gap.${model.name}-${data.name},7}
  post_epochs: ${oc.select:profile.post_epochs.${data.name},8}
  equalize: ${oc.select:profile.by_model.${model.name}.batchnorm,false}
  calibration_images: 1024

studies:
  top_replacement:
    selectors: [author_march, thesis]
    overrides: [schedule.replacements=1]
  deep_replacement:
    selectors: [author_march, thesis, random]
    matched: { random: author_march, redrawn: author_march }
    schedules:
      full: # Table 5.2's, for AlexNet on CIFAR-10
        - retrain.epoch_images=null
        - retrain.decay_epochs=30
        - schedule.gap=35
        - schedule.post_epochs=40
    cells:
      - { datasets: [cifar10], methods: [author_march], seeds: [1, 2] }
      - { datasets: [cifar10], methods: ["dense, longer", redrawn] }
      - { datasets: [cifar10], models: [alexnet], methods: [author_march, random], schedule: full }
  buckets: # the small MNIST model of Table 5.5 trains briefly, with Adam
    overrides:
      - data.shift=0
      - data.validation=0.01
      - baseline.optimizer=adam
      - baseline.lr=0.002
      - baseline.epochs=1
      - baseline.epoch_images=${studies.buckets.images}
      - retrain.optimizer=adam
      - retrain.epoch_images=${studies.buckets.images}
      - schedule.gap=0
      - schedule.post_epochs=1
