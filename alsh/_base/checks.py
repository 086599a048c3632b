"""Checks of settings, with messages that name the setting and its valid range."""

import math
from collections.abc import Collection, Iterable
from numbers import Integral, Real


def check_int(name: str, value: object, low: int, high: int | None = None) -> None:
    if type(value) is int or (isinstance(value, Integral) and not isinstance(value, bool)):
        if low <= int(value) and (high is None or int(value) <= high):
            return
    valid = f"of at least {low}" if high is None else f"from {low} to {high}"
    raise ValueError(f"{name} must be an integer {valid}, not {value!r}")


def check_real(
    name: str, value: object, low: float, high: float = math.inf, ends: str = "()"
) -> None:
    """`ends` gives the interval's brackets, as in "(]"."""
    if isinstance(value, Real) and not isinstance(value, bool):
        number = float(value)
        if (
            low < number < high
            or (number, ends[0]) == (low, "[")
            or (number, ends[1]) == (high, "]")
        ):
            return
    raise ValueError(f"{name} must be a number in {ends[0]}{low}, {high}{ends[1]}, not {value!r}")


def check_flag(name: str, value: object) -> None:
    if value not in (True, False):
        raise ValueError(f"{name} must be True or False, not {value!r}")


def check_choice(name: str, value: object, choices: Collection[str]) -> None:
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(choices)}, not {value!r}")


def some_of(names: Iterable[str], most: int = 5) -> str:
    """A list that is short enough for a message."""
    names = list(names)
    more = f" and {len(names) - most} more" if len(names) > most else ""
    return ", ".join(names[:most]) + more
