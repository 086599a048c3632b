dataset: usps
projections: [gaussian, circulant-d2hd1, toeplitz-d2hd1, skew-circulant-d2hd1, hdghd2hd1, hd3hd2hd1]
sigma: 9.4338
counts: [16, 64, 256, 1024]
runs: 10
