trials: 5
batches: 2
batch_size: 64
width: 1.0
by_model: {} # other batches or another batch_size, as in { alexnet: { batches: 5 } }
