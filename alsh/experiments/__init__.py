"""Data, models, training, studies and their harness. Needs the `experiments` extra."""

from alsh._moved import old_names

__getattr__ = old_names(__name__)
