# @package _global_
# The thesis's protocol on a schedule that a CPU can finish: retraining has a fifth of its epochs,
# each of 1,024 images where it has 50,000.
defaults:
  - override /data: cifar10

profile:
  name: pretrained
  differences: >-
    The thesis's models, ImageNet convolutions, 224-pixel crops, optimiser, hash settings and order
    of replacement, with every phase of retraining 244 times shorter. The classifier is first
    trained on cached features. Training is in bf16 where the processor has it.
  model: { size: 224, width: 1.0, batchnorm: false, dropout: 0.5, weights: imagenet }
  gap: { alexnet-cifar100: 6 }
  post_epochs: { cifar100: 10 }

data:
  validation: 0.005
warm_up:
  epochs: 1
baseline:
  <<: &published
    optimizer: sgd
    lr: 0.001
    batch_size: 64
    weight_decay: 0.0
    label_smoothing: 0.0
    clip: null
  # The thesis gives no schedule for the dense model. This one's mean rate is the published 0.001.
  lr: 0.002
  decay: triangle
  epochs: 7
retrain:
  <<: *published
  decay: step
  decay_epochs: 6
  warmup_steps: 0
  distillation: 0.0
  epoch_images: 1024
schedule:
  gap: ${oc.select:profile.gap.${model.name}-${data.name},7}
  post_epochs: ${oc.select:profile.post_epochs.${data.name},8}
  calibration_images: 512

studies:
  datasets: [cifar10]
  models: [alexnet]
  trained_timing: { batches: 3, single_images: 21 }
  top_replacement:
    selectors: [thesis]
    overrides: [schedule.replacements=1]
  deep_replacement:
    selectors: [thesis]
    control: true
  retraining_length:
    model: [model.size=128, data.shift=0, warm_up.epochs=4, baseline.epochs=1, baseline.epoch_images=25600]
