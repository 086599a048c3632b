"""Composing the Hydra config, checking it, and explaining mistakes in it."""

from alsh._base.moved import old_names

__getattr__ = old_names(__name__)
