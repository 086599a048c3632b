"""Data, models, training, studies and their harness. Needs the `experiments` extra."""

from alsh._base.moved import old_names

__getattr__ = old_names(__name__)
