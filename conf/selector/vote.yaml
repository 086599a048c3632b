name: vote
keep: 0.5
samples: 64 # patches per batch
bits: 5
tables: 3
family: sign-alsh # or simple-lsh, norm-ranging, l2-alsh
projection: gaussian
multiprobe: 1 # buckets that each patch votes for
