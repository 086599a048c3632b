"""An index's vectors and ids, as states that share their memory.

A change writes only where earlier states do not look, and gives a new state. So a query can keep
using the state with which it began, and needs no lock. Only the newest state may be changed.
"""

import math
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

_NEVER = np.iinfo(np.int64).max
_CACHE_LINE = 64


def aligned_empty(shape: tuple[int, ...], dtype: Any) -> np.ndarray:
    size = math.prod(shape) * np.dtype(dtype).itemsize
    memory = np.empty(size + _CACHE_LINE, np.uint8)
    start = -memory.ctypes.data % _CACHE_LINE
    return memory[start : start + size].view(dtype).reshape(shape)


def appended(buffer: np.ndarray, used: int, new: np.ndarray) -> np.ndarray:
    """`buffer` with `new` after its first `used` rows. If they do not fit, a larger one."""
    end = used + len(new)
    if end > len(buffer):
        larger = aligned_empty((end * 3 // 2, *buffer.shape[1:]), buffer.dtype)
        larger[:used] = buffer[:used]
        buffer = larger
    buffer[used:end] = new
    return buffer


def most_recent(count: int) -> int:
    """How many additions to `count` sorted things may wait apart, before all are merged."""
    return max(1024, 8 * math.isqrt(count))


def _no_pairs() -> np.ndarray:
    return np.zeros((2, 0), np.int64)


@dataclass(frozen=True)
class Lookup:
    """The latest row of each integer key. Both parts hold sorted keys above their rows."""

    settled: np.ndarray = field(default_factory=_no_pairs)
    recent: np.ndarray = field(default_factory=_no_pairs)

    @property
    def nbytes(self) -> int:
        return self.settled.nbytes + self.recent.nbytes

    def rows(self, keys: np.ndarray) -> np.ndarray:
        """-1 for a key that was never given."""
        found = np.full(len(keys), -1)
        for known, rows in (self.settled, self.recent):
            if len(known):
                places = known.searchsorted(keys).clip(max=len(known) - 1)
                found = np.where(known[places] == keys, rows[places], found)
        return found

    def including(self, keys: np.ndarray, rows: np.ndarray) -> "Lookup":
        recent = _merged(self.recent, np.stack([keys, rows]))
        if recent.shape[1] <= most_recent(self.settled.shape[1]):
            return Lookup(self.settled, recent)
        return Lookup(_merged(self.settled, recent))


def _merged(older: np.ndarray, newer: np.ndarray) -> np.ndarray:
    pairs = np.concatenate([older, newer], 1)
    order = pairs[0].argsort(kind="stable")
    keys = pairs[0, order]
    return pairs.take(order[np.append(keys[1:] != keys[:-1], True)], 1)


@dataclass(frozen=True, eq=False)
class Rows:
    """The first `count` rows of the buffers. A removed row stays there until `compacted`."""

    vectors: np.ndarray
    inverse_norms: np.ndarray
    ids: np.ndarray
    removed_at: np.ndarray  # the first version that lacks the row
    by_id: Lookup = field(default_factory=Lookup)
    count: int = 0
    removed: int = 0
    version: int = 0
    next_id: int = 0

    @classmethod
    def empty(cls, features: int, next_id: int = 0) -> "Rows":
        floats = np.zeros((0, features), np.float32), np.zeros(0, np.float32)
        return cls(*floats, np.zeros(0, np.int64), np.zeros(0, np.int64), next_id=next_id)

    def __len__(self) -> int:
        return self.count - self.removed

    @property
    def buffers(self) -> dict[str, np.ndarray]:
        names = ("vectors", "inverse_norms", "ids", "removed_at")
        return {name: getattr(self, name)[: self.count] for name in names}

    @property
    def nbytes(self) -> int:
        return sum(buffer.nbytes for buffer in self.buffers.values()) + self.by_id.nbytes

    @cached_property
    def present(self) -> np.ndarray:
        """The rows that have not been removed."""
        return np.flatnonzero(self.removed_at[: self.count] > self.version)

    def holds(self, rows: Any) -> Any:
        return self.removed_at[rows] > self.version

    def find(self, ids: np.ndarray) -> np.ndarray:
        """Each id's row, or -1."""
        rows = self.by_id.rows(ids)
        return np.where(self.holds(rows), rows, -1) if self.count else rows

    def of_present(self, buffer: np.ndarray) -> np.ndarray:
        return buffer[self.present] if self.removed else buffer[: self.count]

    def for_metric(self, rows: np.ndarray, metric: str) -> np.ndarray:
        """A copy of these vectors. Cosines are inner products of unit vectors."""
        vectors = self.vectors.take(rows, 0)
        if metric == "cosine":
            vectors *= self.inverse_norms[rows, None]
        return vectors

    def added(self, vectors: np.ndarray, ids: np.ndarray) -> "Rows":
        if not len(ids):
            return self
        count = self.count + len(ids)
        inverse_norms = 1 / norms_of(vectors).clip(min=1e-30)
        return replace(
            self,
            vectors=appended(self.vectors, self.count, vectors),
            inverse_norms=appended(self.inverse_norms, self.count, inverse_norms),
            ids=appended(self.ids, self.count, ids),
            removed_at=appended(self.removed_at, self.count, np.full(len(ids), _NEVER)),
            by_id=self.by_id.including(ids, np.arange(self.count, count)),
            count=count,
            next_id=max(self.next_id, int(ids.max()) + 1),
        )

    def without(self, rows: np.ndarray) -> "Rows":
        """If the result is not used, call `keep` before any other change."""
        self.removed_at[rows] = self.version + 1
        return replace(self, removed=self.removed + len(rows), version=self.version + 1)

    def keep(self, rows: np.ndarray) -> None:
        self.removed_at[rows] = _NEVER

    def compacted(self) -> "Rows":
        if not self.removed:
            return self
        empty = Rows.empty(self.vectors.shape[1], self.next_id)
        return empty.added(self.of_present(self.vectors), self.of_present(self.ids))


def norms_of(vectors: np.ndarray) -> np.ndarray:
    """Lengths, also where their squares leave float32's range."""
    norms = np.sqrt(np.einsum("ij,ij->i", vectors, vectors), dtype=np.float64)
    extreme = np.flatnonzero((norms < 1e-15) | (norms > 1e15))
    norms[extreme] = np.linalg.norm(vectors[extreme].astype(np.float64), axis=1)
    return norms
