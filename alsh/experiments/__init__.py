"""Data, models, training, studies and reports. Needs the `experiments` extra."""
