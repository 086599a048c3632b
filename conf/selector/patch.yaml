name: patch
keep: 0.35 # share of the pairs of patch and filter
fixed: 1.0 # share of the filters that can run at all
tables: 32
bits: 3
shared: 1 # one hash serves this many patches down and across
