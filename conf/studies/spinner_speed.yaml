projections: [toeplitz-d2hd1, skew-circulant-d2hd1, hdghd2hd1, hd3hd2hd1, fastfood, kac]
powers: [9, 10, 11, 12, 13, 14, 15]
batch_size: 64
rounds: 21
