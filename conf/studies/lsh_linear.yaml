mlp:
  dataset: mnist
  hidden: 1000
  keep: 0.1
  epochs: 5
  lr: 0.003
  layer: { rank: 32, tables: 128, bits: 5 }
wide: # the study wide-training reads these
  outputs: [1000, 10000, 100000]
  features: 128
  batch_size: 128
  noise: 1.0
  active: 64
  steps: 200
  lr: 0.01
  layer: { tables: 16 }
classifier: { keep: [0.5, 0.25, 0.1], width: 1.0, rounds: 21 }
