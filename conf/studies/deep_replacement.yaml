selectors: [thesis, vote, calibrated]
control: false # true adds a fixed set with the retraining and MACs of thesis
overrides: []
tuned: # further overrides, by selector and model
  calibrated-alexnet:
    - selector.keep=[0.62,0.5,0.5,0.5]
    - selector.core=[1,0.75,0.5,0.25]
    - selector.tables=32
    - schedule.refit=true
    - schedule.gap=0
    - schedule.post_epochs=${studies.deep_replacement.epochs.alexnet}
  calibrated-vgg11:
    - selector.keep=[0.75,0.72,0.625,0.56,0.47,0.375,0.375,0.44]
    - selector.core=[1,1,1,1,0.6,0.3,0,0]
    - selector.tables=48
    - schedule.replacements=8
    - schedule.refit=true
    - schedule.gap=0
    - schedule.post_epochs=${studies.deep_replacement.epochs.vgg11}
epochs: { alexnet: 16, vgg11: 22 } # as many in all as the other selectors get
