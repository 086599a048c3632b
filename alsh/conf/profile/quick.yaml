# @package _global_
profile:
  name: quick
  differences: >-
    A scaled-down check, not a reproduction: 5,000 MNIST digits, quarter-width models trained from
    scratch for a few epochs, and few timing batches.
  model: { size: 32, width: 0.25, batchnorm: true, dropout: 0.0, weights: null }

data:
  validation: 0.1
baseline:
  epochs: 5
  batch_size: 64
  lr: 0.05
retrain:
  batch_size: 64
schedule:
  post_epochs: 2
  calibration_images: 1024

studies:
  datasets: [digits]
  trained_timing: { batches: 5, single_images: 21 }
  batch_time: { batches: 1, width: 0.25 }
  layer_time: { width: 0.25 }
  buckets: { dataset: digits, trials: 2, images: 2000 }
