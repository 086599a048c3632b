"""How likely a stored vector's bucket is to win the patches' vote (section 4.2).

Queries come in groups, such as near, far and in between. `sizes` gives each group's count, and
`probabilities` the chance that one of its queries collides with the stored vector.
"""

import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from alsh._base.checks import check_int, check_real


def vote_distribution(sizes: Sequence[int], probabilities: Sequence[float]) -> NDArray[np.float64]:
    """Equation 4.4: entry n is the probability of exactly n votes."""
    if len(sizes) != len(probabilities):
        raise ValueError(f"{len(sizes)} sizes need as many probabilities, not {len(probabilities)}")
    distribution = np.ones(1)
    for size, probability in zip(sizes, probabilities, strict=True):
        check_int("a group's size", size, 0)
        check_real("a collision probability", probability, 0, 1, "[]")
        for _ in range(size):  # one query at a time: no binomial coefficient to overflow
            distribution = np.convolve(distribution, [1 - probability, probability])
    return distribution


def majority_probability(sizes: Sequence[int], probabilities: Sequence[float]) -> float:
    """Equation 4.6: more than half of the votes, which wins a one-bit table."""
    return float(vote_distribution(sizes, probabilities)[sum(sizes) // 2 + 1 :].sum())


def mode_probability(votes: NDArray[np.float64], rivals: Sequence[NDArray[np.float64]]) -> float:
    """Equation 4.7: at least as many votes as each rival, from their vote distributions.

    An approximation: it multiplies the probabilities of events that depend on each other.
    """
    if any(len(rival) != len(votes) for rival in rivals):
        raise ValueError("every vote distribution must cover the same number of queries")
    return math.prod(float(votes @ rival.cumsum()) for rival in rivals)
