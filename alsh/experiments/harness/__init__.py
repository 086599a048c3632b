"""Running a study: its view of the config, its record, and where that is stored."""

from alsh._base.moved import old_names

__getattr__ = old_names(__name__)
