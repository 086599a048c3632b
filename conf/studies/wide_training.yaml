outputs: [10000, 100000]
features: 128
batch_size: 128
noise: 1.0
steps: 200
test_batches: 32
methods: # the rates of SGD were chosen on other classes and samples than the test's
  dense_adam: { lr: 0.01 }
  dense_sgd: { lr: 10.0 }
  tables_adam: { lr: 0.01, active: 64, layer: { tables: 16 } }
  signs_sgd: { lr: 10.0, active: 16, layer: { method: signs } }
