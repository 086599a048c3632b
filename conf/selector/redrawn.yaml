name: redrawn
keep: 0.5
