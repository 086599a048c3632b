"""Finds how many buckets a query must probe, from the true neighbours of some trial queries."""

import math

import numpy as np

NEIGHBOURS = 100
MOST_NEAR_COPIES = 200
_GAP = 0.85


def without_near_copies(distances: np.ndarray) -> np.ndarray:
    """For stored vectors as queries: the places of the results that a new query would have.

    A stored vector finds itself and its near copies too easily. They end at the last marked gap in
    its results' distances from it.
    """
    rising = np.sort(distances, 1)[:, : max(2, distances.shape[1] - NEIGHBOURS + 1)]
    is_gap = (rising[:, :-1] < _GAP * rising[:, 1:]) | (rising[:, :-1] == 0)
    radius = np.where(is_gap, rising[:, :-1], -1).max(1, keepdims=True)
    return (distances <= radius).argsort(axis=1, kind="stable")[:, :NEIGHBOURS]


def is_in_a_crowd(distances: np.ndarray) -> np.ndarray:
    """Whether all of a trial's results are its near copies, so that it says nothing of others."""
    furthest = distances.max(1)
    return furthest < 0.01 * np.quantile(furthest, 0.9)


def probes_for(ranks: np.ndarray, k: int, missed: float) -> int:
    """So many that the buckets left out hold only the share `missed` of the `k` nearest.

    `ranks` has, for each trial's neighbours, where the nearer of their buckets stood in its order.
    """
    falling = np.sort(ranks[:, : max(k, 10)], axis=None)[::-1]
    lost = len(falling) * missed
    beyond_trials = max(1, 1 / lost) * max(1, k / ranks.shape[1])
    return math.ceil((int(falling[int(lost)]) + 1) * beyond_trials)
