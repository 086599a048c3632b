batches: 9
batch_size: 8
width: 1.0
