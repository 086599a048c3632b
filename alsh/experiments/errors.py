"""The error that the command line shows as one message, with no traceback."""

from collections.abc import Iterable
from difflib import get_close_matches


class UserError(Exception):
    """Something that the user can put right: a setting, a file or a full disk."""


def nearest(word: object, valid: Iterable[str]) -> list[str]:
    """One name, or none if none is near."""
    return get_close_matches(str(word), [*valid], 1)


def did_you_mean(word: object, valid: Iterable[str]) -> str:
    return "".join(f" Did you mean {name}?" for name in nearest(word, valid))
