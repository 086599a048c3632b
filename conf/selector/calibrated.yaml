name: calibrated
keep: 0.5
core: 0.0 # share of the budget that never changes
tables: 16
bits: 4
grid: 2
