"""Lower confidence bounds on a mean agreement, from the scores of independent images."""

import math
from functools import lru_cache

import torch
from torch import Tensor

# Shares of the wealth that are staked on each image, and the weight of each way to bet.
_BETS = {1.0: 0.4, 0.9: 0.1, 0.7: 0.1, 0.5: 0.1, 0.3: 0.1, 0.15: 0.1, 0.05: 0.1}
ALL_IN_WEIGHT = _BETS[1.0]


def chance_of_at_least(least: int, count: int, rate: float) -> float:
    """So many events in `count` independent tries, each of which has one at this rate."""
    events = torch.arange(least, count + 1, dtype=torch.float64)
    ways = math.lgamma(count + 1) - (events + 1).lgamma() - (count - events + 1).lgamma()
    return float(
        (ways + events * math.log(rate) + (count - events) * math.log1p(-rate)).exp().sum()
    )


def lower_bound(successes: float, count: int, risk: float) -> float:
    """Clopper and Pearson's bound, for scores of 0 or 1. It is too high with at most this risk."""
    least = math.floor(successes + 1e-9)
    low, high = 0.0, 1.0
    for _ in range(40):
        rate = (low + high) / 2
        low, high = (rate, high) if chance_of_at_least(least, count, rate) < risk else (low, rate)
    return low


def mean_lower_bound(scores: Tensor, risk: float) -> float:
    """A bound for any scores from 0 to 1, which is too high with at most this risk.

    Bet on each score exceeding a mean m. If the true mean is m or less the bets gain nothing on
    average, so by Markov's inequality they multiply a stake by 1 / risk with at most that risk.
    """
    stakes, weights = torch.tensor(list(_BETS.items()), dtype=torch.float64).T
    low, high = 0.0, 1.0
    for _ in range(40):
        mean = (low + high) / 2
        gains = (stakes[:, None] * (scores.double() / mean - 1)).log1p().sum(1)
        is_refuted = (gains + weights.log()).logsumexp(0) >= -math.log(risk)
        low, high = (mean, high) if is_refuted else (low, mean)
    return low


def images_needed(agreement: float, risk: float) -> int:
    """To show `agreement` when every image agrees."""
    return math.ceil(math.log(risk) / math.log(agreement))


@lru_cache(256)
def allowed_loss(agreement: float, count: int, risk: float) -> float:
    """The true share of disagreement at which about three in four such tests pass."""
    low, high = 0, count  # the most failures that still pass
    while high - low > 1:
        middle = (low + high) // 2
        passes = lower_bound(count - middle, count, risk) >= agreement
        low, high = (middle, high) if passes else (low, middle)
    return (low + 0.5 - 0.6 * math.sqrt(low + 0.2)) / count
