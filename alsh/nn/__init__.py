"""The hashed layers, and the selectors that choose their filters."""

from alsh._base.moved import old_names

__getattr__ = old_names(__name__)
