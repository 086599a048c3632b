name: fixed
keep: 0.5
