# wandb sweep scripts/wandb-sweep.yaml, then wandb agent SWEEP_ID, both from the project's root.
program: scripts/train.py
method: bayes
metric: { name: validation/accuracy, goal: maximize }
parameters:
  selector.keep: { values: [0.4, 0.5, 0.6] }
  selector.bits: { values: [4, 5, 6] }
  retrain.lr: { distribution: log_uniform_values, min: 0.0002, max: 0.002 }
command:
  - ${env}
  - ${interpreter}
  - ${program}
  - selector=vote
  - wandb.mode=online
  - ${args_no_hyphens}
