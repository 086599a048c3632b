# @package _global_
defaults:
  - override /data: cifar10

profile:
  name: cpu
  differences: >-
    Unlike the thesis, trained models are half-width, take 32 pixels, and start from scratch with
    BatchNorm, which is then folded. Retraining is short, and uses Adam and distillation.
  model: { size: 32, width: 0.5, batchnorm: true, dropout: 0.0, weights: null }

retrain:
  epoch_images: 12000
schedule:
  gap: 2
  post_epochs: 10

studies:
  equal_budget:
    overrides: [retrain.epoch_images=4096] # a third of Table 5.4's, since there are 24 runs
