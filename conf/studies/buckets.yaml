dataset: mnist
trials: 5
overrides:
  - data.shift=0
  - data.validation=0.01
  - baseline.optimizer=adam
  - baseline.lr=0.002
  - baseline.epochs=1
  - baseline.epoch_images=${studies.buckets.images}
  - retrain.epoch_images=${studies.buckets.images}
  - retrain.distillation=0
  - schedule.gap=0
  - schedule.post_epochs=1
images: 10000
