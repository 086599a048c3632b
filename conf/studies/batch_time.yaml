trials: 5
batches: 1
batch_size: 64
width: 1.0
