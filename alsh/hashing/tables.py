"""Hash tables as one sorted array, looked up for many queries at once."""

import math
import re
import warnings
from dataclasses import dataclass
from functools import cache
from typing import Any

import torch
from torch import Tensor

from alsh._base.checks import check_int, check_real


def tables_needed(collision_probability: float, bits: int, success: float) -> int:
    """The fewest tables that find, with probability `success`, a point whose single hashes each
    collide with the query's with `collision_probability`."""
    check_real("collision_probability", collision_probability, 0, 1, "(]")
    check_real("success", success, 0, 1)
    check_int("bits", bits, 1)
    per_table = collision_probability**bits
    if per_table == 0:
        raise ValueError(f"with {bits} bits a collision is too unlikely to count; use fewer")
    return 1 if per_table == 1 else math.ceil(math.log1p(-success) / math.log1p(-per_table))


@dataclass(frozen=True)
class Pairs:
    """A ragged list of items for each query, sorted by query and then by item."""

    query: Tensor
    item: Tensor
    queries: int

    @classmethod
    def from_keys(cls, keys: Tensor, queries: int, items: int) -> "Pairs":
        """A key is query * items + item."""
        query = keys // items
        return cls(query, keys - query * items, queries)

    @property
    def starts(self) -> Tensor:
        """Where each query's items begin, and where the last ones end."""
        return torch.searchsorted(
            self.query, torch.arange(self.queries + 1, device=self.query.device)
        )

    def padded(self, values: Tensor, fill: float, at_least: int = 1) -> Tensor:
        """One row of `values` for each query."""
        place = torch.arange(len(values), device=values.device) - self.starts.index_select(
            0, self.query
        )
        width = max(at_least, int(place.max()) + 1 if len(place) else 0)
        return values.new_full((self.queries, width), fill).index_put((self.query, place), values)

    def inner_products(self, queries: Tensor, items: Tensor) -> Tensor:
        """Of just these pairs, with no copy of the rows."""
        if (
            queries.dtype not in (torch.float32, torch.float64)
            or queries.is_mps
            or not len(self.item)
        ):
            return (queries[self.query] * items[self.item]).sum(1)
        _spend_sparse_warning()
        pattern = torch.sparse_csr_tensor(
            self.starts,
            self.item,
            queries.new_zeros(len(self.item)),
            (len(queries), len(items)),
            check_invariants=False,
        )
        return torch.sparse.sampled_addmm(pattern, queries, items.T, beta=0).values()


@cache
def _spend_sparse_warning() -> None:
    """PyTorch warns once that sparse tensors are in beta.

    One narrow filter comes and goes. `catch_warnings` would undo other threads' filters too.
    """
    filters: Any = warnings.filters
    filters.insert(0, ours := ("ignore", re.compile("Sparse "), UserWarning, None, 0))
    try:
        index = torch.zeros(2, dtype=torch.long, device="cpu")
        torch.sparse_csr_tensor(index, index[:0], index[:0], (1, 1), check_invariants=False)
    finally:
        filters.remove(ours)


class Tables:
    """Finds the items that share a query's buckets.

    Holds item numbers, from their (items, tables) codes.
    """

    def __init__(self, codes: Tensor, buckets: int) -> None:
        self.items = len(codes)
        self.offsets = torch.arange(codes.shape[1], device=codes.device)[:, None] * buckets
        self.keys, order = (codes.T + self.offsets).flatten().sort(stable=True)
        self.members = (order % max(1, self.items)).int()

    def look_up(
        self, codes: Tensor, most: int | None = None, turn: int = 0
    ) -> tuple[Pairs, Tensor]:
        """For (queries, tables, probes) codes: the items found, and in how many buckets each was.

        A bucket gives at most `most` members, starting from a place that `turn` moves.
        """
        wanted = (codes + self.offsets).flatten()
        first = torch.searchsorted(self.keys, wanted)
        sizes = torch.searchsorted(self.keys, wanted, right=True) - first
        taken = sizes if most is None else sizes.clamp(max=most)
        first += turn * taken % (sizes - taken + 1)
        bucket = torch.repeat_interleave(taken)
        places = (first + taken - taken.cumsum(0)).index_select(0, bucket)
        places += torch.arange(len(bucket), device=codes.device)
        rows = torch.arange(len(wanted), device=codes.device) // math.prod(codes.shape[1:])
        keys = (rows * self.items).index_select(0, bucket) + self.members.index_select(0, places)
        if len(codes) * self.items <= 8 * len(keys):  # dense enough that counting beats sorting
            counts = torch.bincount(keys)
            keys = counts.nonzero()[:, 0]
            counts = counts[keys]
        else:
            keys, counts = keys.sort().values.unique_consecutive(return_counts=True)
        return Pairs.from_keys(keys, len(codes), max(1, self.items)), counts
