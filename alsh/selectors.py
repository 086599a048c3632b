"""Selectors answer one question: which filters run for this input?"""

from alsh.nn.selectors import (
    L1,
    Calibrated,
    Fixed,
    Oracle,
    Patch,
    Random,
    Redrawn,
    Selector,
    Thesis,
    Vote,
)

__all__ = [
    "L1",
    "Calibrated",
    "Fixed",
    "Oracle",
    "Patch",
    "Random",
    "Redrawn",
    "Selector",
    "Thesis",
    "Vote",
]
