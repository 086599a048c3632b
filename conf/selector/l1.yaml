name: l1
keep: 0.5
