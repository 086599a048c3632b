# @package _global_
defaults:
  - override /data: cifar10

profile:
  name: thesis
  differences: >-
    The protocol of sections 5.2 and 5.3. The thesis gives no batch size and no length for the
    dense fine-tuning; here they are 64 and 60 epochs.
  model: { size: 224, width: 1.0, batchnorm: false, dropout: 0.5, weights: imagenet }
  gap: { alexnet-cifar100: 30 }
  post_epochs: { cifar100: 50 }

data:
  validation: 0.0
baseline:
  <<: &published
    optimizer: sgd
    lr: 0.001
    decay: step
    batch_size: 64
    weight_decay: 0.0
    label_smoothing: 0.0
    clip: null
    precision: fp32
  epochs: 60
retrain:
  <<: *published
  warmup_steps: 0
  distillation: 0.0
schedule:
  gap: ${oc.select:profile.gap.${model.name}-${data.name},35}
  post_epochs: ${oc.select:profile.post_epochs.${data.name},40}

studies:
  trained_timing: { batches: 3, single_images: 21 }
  batch_time: { batches: 20 }
  layer_time: { batches: 20, batch_size: 64 }
  top_replacement:
    selectors: [thesis]
    overrides: [schedule.replacements=1]
  deep_replacement:
    selectors: [thesis, author_march]
  buckets:
    images: 60000
    overrides:
      - data.shift=0
      - baseline.optimizer=adam
      - baseline.epochs=1
      - retrain.optimizer=adam
      - schedule.gap=0
      - schedule.post_epochs=5
