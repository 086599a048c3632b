# The rule in the author's public code on 9 March 2019 (commit a36dd49). See thesis.yaml for the keys.
name: thesis
probes: 5
bits: 5
tables: 3
family: sign-alsh
projection: gaussian
multiprobe: 1
scale_filters: false
neighbour_bits: true
