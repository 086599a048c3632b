"""A folder for each paper, and in it a module for each study, with `measure` and `report`."""

from alsh._base.moved import old_names

__getattr__ = old_names(__name__)
