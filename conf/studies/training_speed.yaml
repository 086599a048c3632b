steps: 9
models:
  vgg11: [model.size=32]
  alexnet: [model.size=128]
overrides: # the profile long's retraining
  - selector=author_march
  - model.width=1.0
  - model.batchnorm=false
  - model.dropout=0.5
  - model.weights=null
  - retrain.optimizer=sgd
  - retrain.lr=0.001
  - retrain.weight_decay=0.0
