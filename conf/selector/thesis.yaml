name: thesis
probes: 5 # most voted buckets that run, per table
bits: 5
tables: 3
family: sign-alsh # or simple-lsh, norm-ranging, l2-alsh
projection: gaussian
multiprobe: 1 # buckets that each patch votes for
scale_filters: true # false: P leaves the filter unscaled, as in the author's code
neighbour_bits: false # true: a code's bits are neighbouring pixels under one hyperplane
