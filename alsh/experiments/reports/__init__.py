"""Tables, figures and the results index, built from the studies' records."""

from alsh._base.moved import old_names

__getattr__ = old_names(__name__)
