overrides:
  - model.width=0.25
  - baseline.epochs=${studies.frontier.baseline_epochs}
  - retrain.epoch_images=3200
  - schedule.post_epochs=6
variants: # about 18 epochs each
  constant: [schedule=constant, schedule.gap=2]
  growing: [schedule=growing, schedule.gap=0, schedule.post_epochs=3]
  plateau: [schedule=plateau, schedule.gap=3, schedule.post_epochs=4]
  tables: [schedule=tables, schedule.gap=1, schedule.post_epochs=5]
  constant, never rehashed: [schedule.gap=2, schedule.update=never]
  constant, lower rate: [schedule.gap=2, retrain.lr=0.0003]
  constant, higher rate: [schedule.gap=2, retrain.lr=0.002]
