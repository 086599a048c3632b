"""Compares queries with every one of some rows: a few allowed ones, or all without the kernel."""

from collections.abc import Callable

import numpy as np
import torch
from torch.nn import functional as F

from alsh._base.ambient import CPU, preparing
from alsh.hashing.rows import Rows, norms_of

Answers = tuple[np.ndarray, ...]  # scores, ids, and if asked how many rows were compared
Searcher = Callable[[np.ndarray, bool], Answers]
LONGEST = 1e18  # squared distances between longer vectors could overflow float32
_QUERIES_AT_ONCE, _ROWS_AT_ONCE = 256, 4096


def check_values(vectors: np.ndarray) -> None:
    if len(bad := np.flatnonzero(~(norms_of(vectors) <= LONGEST))):
        raise ValueError(
            f"vector {bad[0]} holds NaN or infinite values, or is longer than {LONGEST:g}, "
            "which would overflow float32"
        )


def no_answers(queries: int, k: int) -> Answers:
    shape = (queries, k)
    return np.full(shape, np.nan, np.float32), np.full(shape, -1), np.zeros(queries, np.int64)


def exact_search(
    rows: Rows, chosen: np.ndarray, metric: str, k: int, queries: np.ndarray, counts: bool
) -> Answers:
    check_values(queries)
    scores, ids, compared = no_answers(len(queries), k)
    for first in range(0, len(queries) if len(chosen) else 0, _QUERIES_AT_ONCE):
        some = slice(first, first + _QUERIES_AT_ONCE), slice(len(chosen))
        with preparing(CPU):
            places, scores[some] = _best(rows, chosen, metric, torch.tensor(queries[some[0]]), k)
        ids[some] = rows.ids[chosen[places]]
    return (scores, ids, compared + len(chosen))[: 2 + counts]


def _best(
    rows: Rows, chosen: np.ndarray, metric: str, queries: torch.Tensor, k: int
) -> tuple[np.ndarray, np.ndarray]:
    if metric == "cosine":
        queries = F.normalize(queries.double(), eps=1e-30).float()
    best, places = queries[:, :0], torch.zeros(len(queries), 0, dtype=torch.long)
    for first in range(0, len(chosen), _ROWS_AT_ONCE):
        vectors = torch.from_numpy(rows.for_metric(chosen[first : first + _ROWS_AT_ONCE], metric))
        if metric == "l2":  # from differences: the expanded square cancels far from the origin
            scores = -torch.cdist(queries, vectors, compute_mode="donot_use_mm_for_euclid_dist")
        else:
            scores = queries @ vectors.T
        new = torch.arange(first, first + len(vectors)).expand_as(scores)
        scores, places = torch.cat([best, scores], 1), torch.cat([places, new], 1)
        best, order = scores.topk(min(k, scores.shape[1]))
        places = places.gather(1, order)
    return places.numpy(), (best.abs() if metric == "l2" else best).numpy()
