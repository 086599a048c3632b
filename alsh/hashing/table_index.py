"""The search behind `LSHIndex` with `bits` and `tables`: classic hash tables, with multi-probe."""

from typing import Any

import torch
from torch import Tensor
from torch.nn import functional as F

from alsh._checks import check_int
from alsh.hashing.families import HashFamily, L2Hash, SignHash
from alsh.hashing.mips import SimpleLSH
from alsh.hashing.signs import Found
from alsh.hashing.tables import Tables

_QUERIES_AT_ONCE = 64


class TableSearch:
    """Holds an index's vectors and their codes. A query's candidates share a bucket with it."""

    def __init__(self, features: int, metric: str, width: float | None, **settings: Any) -> None:
        check_int("bits", settings["bits"], 1, 40)
        if (width is None) == (metric == "l2"):
            raise ValueError("width must be given for the l2 metric, and for no other")
        self.metric = metric
        self._family: HashFamily
        if width is not None:
            self._family = L2Hash(features, width=width, **settings)
        else:
            self._family = SignHash(features + (metric == "inner_product"), **settings)
        self.vectors = torch.zeros(0, features)
        self._codes = torch.zeros(0, settings["tables"], dtype=torch.long)
        self._built: tuple[Tables, Tensor] | None = None
        self._largest_norm = 0.0

    @property
    def nbytes(self) -> int:
        tables, norms = self._tables()
        return sum(
            x.nbytes for x in (self.vectors, self._codes, tables.keys, tables.members, norms)
        )

    def add(self, vectors: Tensor) -> None:
        every = torch.cat([self.vectors, vectors])
        largest = float(vectors.norm(dim=1).max())
        if self.metric == "inner_product" and largest > self._largest_norm:
            self._largest_norm = largest  # the scale changes, and with it every code
            self._codes = self._hash_stored(every)
        else:
            self._codes = torch.cat([self._codes, self._hash_stored(vectors)])
        self.vectors, self._built = every, None

    def keep(self, kept: Tensor) -> None:
        self.vectors, self._codes, self._built = self.vectors[kept], self._codes[kept], None

    def search(
        self, queries: Tensor, k: int, candidates: int | None, probes: int | None
    ) -> Found | None:
        if candidates is not None:
            raise ValueError("an index with tables takes probes, not candidates")
        check_int("probes", probes or 1, 1, 256)
        if not queries.isfinite().all():
            return None
        parts = [self._search(part, k, probes or 1) for part in queries.split(_QUERIES_AT_ONCE)]
        return Found(*map(torch.cat, zip(*parts, strict=True)))

    def state(self) -> dict[str, Any]:
        state = {"vectors": self.vectors, "codes": self._codes, "largest_norm": self._largest_norm}
        return state | {"family": self._family.state_dict()}

    def restore(self, state: dict[str, Any]) -> None:
        self._family.load_state_dict(state["family"])
        self.vectors, self._codes = state["vectors"], state["codes"]
        self._largest_norm = state["largest_norm"]

    def _search(self, queries: Tensor, k: int, probes: int) -> Found:
        tables, norms = self._tables()
        hashed = SimpleLSH().query(queries) if self.metric == "inner_product" else queries
        pairs, _ = tables.look_up(self._family.probe(self._family.projection(hashed), probes))
        if self.metric == "l2":  # from differences: the expanded square cancels far from the origin
            parts = zip(pairs.query.split(2048), pairs.item.split(2048), strict=True)
            closeness = -torch.cat([(self.vectors[i] - queries[q]).norm(dim=1) for q, i in parts])
        elif self.metric == "cosine":
            closeness = pairs.inner_products(F.normalize(queries), self.vectors) / norms[pairs.item]
        else:
            closeness = pairs.inner_products(queries, self.vectors)
        best, places = pairs.padded(closeness, -torch.inf, k).topk(k)
        rows = pairs.padded(pairs.item, -1, k).gather(1, places)
        scores = (-best if self.metric == "l2" else best).masked_fill(rows < 0, torch.nan)
        return Found(rows, scores, pairs.starts.diff())

    def _tables(self) -> tuple[Tables, Tensor]:
        if self._built is None:  # sorted at the first query after a change
            norms = self.vectors.norm(dim=1).clamp(min=1e-30)
            self._built = Tables(self._codes, self._family.buckets), norms
        return self._built

    def _hash_stored(self, vectors: Tensor) -> Tensor:
        if self.metric == "inner_product":
            vectors = SimpleLSH().stored(vectors, torch.full((len(vectors),), self._largest_norm))
        return torch.cat([self._family(part) for part in vectors.split(4096)])
