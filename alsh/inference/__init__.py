"""`optimize`: running a model faster on a CPU, with the same outputs."""

from alsh._base.moved import old_names

__getattr__ = old_names(__name__)
