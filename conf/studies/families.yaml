batches: 4
multiprobe: [1, 4]
