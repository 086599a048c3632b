"""The error that the command line shows as one message, with no traceback."""

from collections.abc import Iterable
from difflib import get_close_matches


class UserError(Exception):
    """Something that the user can put right: a setting, a file or a full disk."""


def did_you_mean(word: object, valid: Iterable[str]) -> str:
    """A sentence to append, or nothing if no name is near."""
    return "".join(f" Did you mean {name}?" for name in get_close_matches(str(word), [*valid], 1))
