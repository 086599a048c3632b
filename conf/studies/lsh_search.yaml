dataset: cifar10
side: 8
queries: 1000
tables: 16
extra_bits: 0
probes: [1, 4, 16, 48]
