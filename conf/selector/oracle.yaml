name: oracle
keep: 0.5
