projections: [gaussian, circulant-d2hd1, hd3hd2hd1]
rows: 16384
features: 64
sketch_factor: 6 # rows of the sketch, per feature
timed_features: [16, 64, 256, 1024]
rounds: 3
