dataset: mnist
trials: 5
batch_size: 32 # for counting; the thesis gives none, and this one fits its counts
model: [model.threshold=0.3, model.grey_mean=0.485, model.grey_deviation=0.229] # the author's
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
