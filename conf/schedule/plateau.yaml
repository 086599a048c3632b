name: plateau
patience: 1
gap: 10 # the longest wait
