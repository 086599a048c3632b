"""The timing loop that decides between kernels."""

import math
import time
from collections.abc import Callable, Mapping, Sequence

_SECONDS, _FEWEST_TURNS, _MOST_TURNS = 0.25, 2, 6

Timed = Callable[[], Mapping[str, float]]  # runs once, and gives the seconds of each of its parts


def least_seconds(rivals: Sequence[Timed]) -> list[dict[str, float]]:
    """The shortest time of each part of each rival.

    They take turns, since a shared machine's speed drifts. A turn's first run fills the cache.
    """
    least: list[dict[str, float]] = [{} for _ in rivals]
    deadline = time.perf_counter() + _SECONDS
    for turn in range(_MOST_TURNS):
        if turn >= _FEWEST_TURNS and time.perf_counter() > deadline:
            break
        for rival, own in zip(rivals, least, strict=True):
            for _ in range(2):
                own |= {key: min(value, own.get(key, math.inf)) for key, value in rival().items()}
    return least
