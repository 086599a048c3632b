batches: 3
batch_size: 8
width: 1.0
