keep: [0.9, 0.75]
tables: 36 # of calibrated without retraining
rivals: ["fixed, repaired", fixed, l1, torch-pruning] # without retraining
retrain: true # false leaves out the cells that are retrained
retrained_rivals: [fixed, l1, torch-pruning]
# Fixed sets validate better with wider late layers than calibrated has.
rival_keep: [0.633, 0.633, 0.568, 0.568, 0.538, 0.478, 0.538, 0.633]
