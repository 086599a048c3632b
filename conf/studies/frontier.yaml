methods: [thesis, vote, calibrated, l1, random, oracle, fixed, torch-pruning]
repaired: [fixed, calibrated] # also run with repair=True, without retraining
retrain: true # false leaves out the cells that are retrained
keep: [0.9, 0.75, 0.5]
seeds: 3
timed_batches: 7
baseline_epochs: 12
epochs: 6
images: 12000 # per epoch of retraining
overrides:
  - model.width=0.25
  - baseline.epochs=${studies.frontier.baseline_epochs}
  - retrain.epoch_images=${studies.frontier.images}
  - schedule.post_epochs=${studies.frontier.epochs}
  - schedule.update=never
  - schedule.calibration_images=2048
tuned: # with retraining only
  calibrated:
    - selector.core=[1,1,1,0.75,0.5,0.25,0]
    - selector.tables=32
    - schedule.refit=true
