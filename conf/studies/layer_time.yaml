batches: 9
batch_size: 8
width: 1.0
by_model: {} # other batches or another batch_size, as in { alexnet: { batches: 5 } }
