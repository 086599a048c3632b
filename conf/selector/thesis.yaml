name: thesis
probes: 5 # most voted buckets that run, per table
bits: 5
tables: 3
family: sign-alsh # or simple-lsh, norm-ranging, l2-alsh
projection: gaussian
multiprobe: 1 # buckets that each patch votes for
