selectors: [thesis, vote]
overrides: [schedule.replacements=1, schedule.post_epochs=2]
tuned: {}
