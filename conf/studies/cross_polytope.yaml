projections: [gaussian, circulant-d2hd1, toeplitz-d2hd1, skew-circulant-d2hd1, hdghd2hd1, hd3hd2hd1]
features: 256
dimension: 64
runs: 100
pairs: 20000 # per interval of distance, over all runs
