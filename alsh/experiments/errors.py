"""The error that the command line shows as one message, with no traceback."""


class UserError(Exception):
    """Something that the user can put right: a setting, a file or a full disk."""
