"""Links exact copies of a vector, so that a crowd of them, such as zero rows, is encoded once."""

from dataclasses import dataclass, field
from functools import cache

import numpy as np

from alsh.hashing.rows import Lookup, Rows, appended

_ROWS_AT_ONCE = 256


@dataclass(frozen=True)
class Copies:
    """Each row's previous copy, or -1. The newest copy that is present stands for them all."""

    earlier: np.ndarray = field(default_factory=lambda: np.zeros(0, np.int32))
    by_content: Lookup = field(default_factory=Lookup)

    def extended(self, rows: Rows, first: int) -> "Copies":
        """With the rows from `first` on."""
        new = np.arange(first, rows.count)
        keys = _content_keys(rows.vectors[first : rows.count])
        earlier, order = self.by_content.rows(keys), keys.argsort(kind="stable")
        repeats = np.flatnonzero(keys[order[1:]] == keys[order[:-1]])
        earlier[order[repeats + 1]] = -1
        earlier = self.newest_present(rows, earlier)
        earlier[order[repeats + 1]] = new[order[repeats]]
        linked = np.flatnonzero(earlier >= 0)
        for start in range(0, len(linked), _ROWS_AT_ONCE):  # equal keys do not prove it
            some = linked[start : start + _ROWS_AT_ONCE]
            earlier[some[(rows.vectors[new[some]] != rows.vectors[earlier[some]]).any(1)]] = -1
        return Copies(appended(self.earlier, first, earlier), self.by_content.including(keys, new))

    def newest_present(self, rows: Rows, starts: np.ndarray) -> np.ndarray:
        """For each row, itself or its newest earlier copy that has not been removed, or -1."""
        found = starts.copy()
        gone = np.flatnonzero((starts >= 0) & ~rows.holds(starts))
        found[gone] = self.earlier[starts[gone]]
        for place in gone[found[gone] >= 0]:
            row = found[place]
            while row >= 0 and not rows.holds(row):
                row = self.earlier[row]
            found[place] = row
        return found

    def newest_from(self, first: int, count: int) -> np.ndarray:
        """The rows from `first` on that have no later copy."""
        return np.setdiff1d(np.arange(first, count), self.earlier[first:count], assume_unique=True)


def _content_keys(vectors: np.ndarray) -> np.ndarray:
    keys = np.empty(len(vectors), np.int64)
    for first in range(0, len(vectors), _ROWS_AT_ONCE):
        some = slice(first, first + _ROWS_AT_ONCE)
        words = (vectors[some] + np.float32(0)).view(np.uint32)  # the sum turns -0 into 0
        keys[some] = np.einsum("ij,j->i", words ^ words >> 16, _multipliers(vectors.shape[1]))
    return keys


@cache
def _multipliers(count: int) -> np.ndarray:
    return np.random.default_rng(0).integers(2**63, size=count) | 1
