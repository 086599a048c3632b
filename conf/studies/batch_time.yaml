trials: 5
batches: 2
batch_size: 64
width: 1.0
