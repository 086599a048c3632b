# The studies at the scale of the cpu profile. Other profiles override what differs.
# `overrides` apply to each run that a study trains; those on the command line win over them.
studies:
  datasets: [cifar10, cifar100]
  models: [alexnet, vgg11]
  trained_timing: { batches: 9, single_images: 61 }

  batch_time: { trials: 5, batches: 2, batch_size: 64, width: 1.0 }
  layer_time: { batches: 3, batch_size: 8, width: 1.0 }
  top_replacement:
    selectors: [thesis, vote]
    overrides: [schedule.replacements=1, schedule.post_epochs=2]
    tuned: {}
  deep_replacement:
    selectors: [thesis, vote, calibrated]
    overrides: []
    tuned: {} # further overrides, by selector and model
  buckets:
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

  bench:
    models: [vgg11, alexnet]
    width: 1.0
    threads: [1, 2]
    rounds: [[1, 31], [64, 3]] # batch size, timed rounds
