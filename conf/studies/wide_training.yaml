# This study was once a part of lsh-linear, so these keys can be set under studies.lsh_linear.wide too.
outputs: ${studies.lsh_linear.wide.outputs}
features: ${studies.lsh_linear.wide.features}
batch_size: ${studies.lsh_linear.wide.batch_size}
noise: ${studies.lsh_linear.wide.noise}
steps: ${studies.lsh_linear.wide.steps}
test_batches: 32
methods: # the rates of SGD were chosen on other classes and samples than the test's
  dense_adam:
    lr: ${studies.lsh_linear.wide.lr}
  dense_sgd: { lr: 10.0 }
  tables_adam:
    lr: ${studies.lsh_linear.wide.lr}
    active: ${studies.lsh_linear.wide.active}
    layer:
      tables: ${studies.lsh_linear.wide.layer.tables}
  signs_sgd: { lr: 10.0, active: 16, layer: { method: signs } }
