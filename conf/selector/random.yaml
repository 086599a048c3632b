name: random
keep: 0.5
