"""An LSH index for approximate nearest-neighbour search, with exact re-ranking."""

from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn import functional as F

from alsh._checks import check_choice, check_int
from alsh._versioning import load_versioned, save_versioned
from alsh.hashing.families import HashFamily, L2Hash, SignHash
from alsh.hashing.mips import SimpleLSH
from alsh.hashing.tables import Tables

_QUERIES_AT_ONCE = 64


class Neighbours(NamedTuple):
    """What a search found for each query.

    Best first. Where a query has too few candidates, the id is -1 and the score is NaN.
    """

    ids: Tensor  # (queries, k)
    scores: Tensor  # cosine, Euclidean distance or inner product
    candidates: Tensor  # how many vectors were compared with each query; 0 means no collision


class LSHIndex:
    """Stores vectors, and finds each query's nearest ones without comparing it with all.

    `metric` is "cosine", "l2" or "inner_product". Vectors are kept as float32 on the CPU.

    L2 needs `width`, the bucket width: about four times the distance to a near neighbour.
    """

    def __init__(
        self,
        features: int,
        metric: str,
        *,
        bits: int,
        tables: int,
        width: float | None = None,
        projection: str = "gaussian",
        seed: int = 0,
    ) -> None:
        check_choice("metric", metric, ("cosine", "l2", "inner_product"))
        check_int("bits", bits, 1, 40)
        if (width is None) == (metric == "l2"):
            raise ValueError("width must be given for the l2 metric, and for no other")
        self.features, self.metric = features, metric
        self._settings: dict[str, Any] = {
            "bits": bits,
            "tables": tables,
            "projection": projection,
            "seed": seed,
        }
        self._family: HashFamily
        if width is not None:
            self._family = L2Hash(features, width=width, **self._settings)
        else:
            self._family = SignHash(features + (metric == "inner_product"), **self._settings)
        self._settings["width"] = width
        self._vectors, self._ids = torch.zeros(0, features), torch.zeros(0, dtype=torch.long)
        self._next_id = 0
        self._built: tuple[Tables, Tensor] | None = None
        self._codes = torch.zeros(0, tables, dtype=torch.long)
        self._largest_norm = 0.0

    def __len__(self) -> int:
        return len(self._ids)

    @property
    def nbytes(self) -> int:
        """Of the vectors, ids, codes and tables."""
        tables, norms = self._tables()
        held = (self._vectors, self._ids, self._codes, tables.keys, tables.members, norms)
        return sum(tensor.nbytes for tensor in held)

    def add(self, vectors: Any, ids: Any = None) -> Tensor:
        """Returns the ids, which count up from the largest ever used unless given."""
        vectors = self._checked(vectors)
        ids = torch.arange(len(vectors)) + self._next_id if ids is None else _as_ids(ids)
        if len(ids) != len(vectors) or (ids < 0).any():
            raise ValueError(f"ids must be {len(vectors)} integers of at least 0, one per vector")
        if len(ids.unique()) < len(ids) or torch.isin(ids, self._ids).any():
            raise ValueError("ids must be distinct, and not in the index yet")
        if len(ids) == 0:
            return ids
        every = torch.cat([self._vectors, vectors])
        largest = float(vectors.norm(dim=1).max())
        if self.metric == "inner_product" and largest > self._largest_norm:
            self._largest_norm = largest  # the scale changes, and with it every code
            self._codes = self._hash_stored(every)
        else:
            self._codes = torch.cat([self._codes, self._hash_stored(vectors)])
        self._vectors, self._ids, self._built = every, torch.cat([self._ids, ids]), None
        self._next_id = max(self._next_id, int(ids.max()) + 1)
        return ids

    def remove(self, ids: Any) -> None:
        ids = _as_ids(ids)
        if len(missing := ids[~torch.isin(ids, self._ids)]):
            raise KeyError(f"id {int(missing[0])} is not in the index; nothing was removed")
        kept = ~torch.isin(self._ids, ids)
        self._vectors, self._ids, self._codes = (
            self._vectors[kept],
            self._ids[kept],
            self._codes[kept],
        )
        self._built = None

    def query(self, queries: Any, k: int = 1, *, probes: int = 1) -> Neighbours:
        """`probes` is the number of buckets looked at in each table."""
        check_int("k", k, 1)
        check_int("probes", probes, 1, 256)
        parts = [
            self._search(part, k, probes) for part in self._checked(queries).split(_QUERIES_AT_ONCE)
        ]
        return Neighbours(*map(torch.cat, zip(*parts, strict=True)))

    def save(self, path: str | Path) -> None:
        state = {
            name: getattr(self, f"_{name}")
            for name in ("vectors", "ids", "codes", "next_id", "largest_norm")
        }
        settings = {"features": self.features, "metric": self.metric, **self._settings}
        save_versioned(
            path,
            "LSHIndex",
            {"settings": settings, "state": state, "family": self._family.state_dict()},
        )

    @classmethod
    def load(cls, path: str | Path) -> "LSHIndex":
        saved = load_versioned(path, "LSHIndex")
        index = cls(**saved["settings"])
        index._family.load_state_dict(saved["family"])
        for name in ("vectors", "ids", "codes", "next_id", "largest_norm"):
            setattr(index, f"_{name}", saved["state"][name])
        return index

    def _search(self, queries: Tensor, k: int, probes: int) -> Neighbours:
        tables, norms = self._tables()
        hashed = SimpleLSH().query(queries) if self.metric == "inner_product" else queries
        pairs, _ = tables.look_up(self._family.probe(self._family.projection(hashed), probes))
        if self.metric == "l2":  # from differences: the expanded square cancels far from the origin
            parts = zip(pairs.query.split(2048), pairs.item.split(2048), strict=True)
            closeness = -torch.cat([(self._vectors[i] - queries[q]).norm(dim=1) for q, i in parts])
        elif self.metric == "cosine":
            closeness = (
                pairs.inner_products(F.normalize(queries), self._vectors) / norms[pairs.item]
            )
        else:
            closeness = pairs.inner_products(queries, self._vectors)
        best, places = pairs.padded(closeness, -torch.inf, k).topk(k)
        ids = pairs.padded(self._ids[pairs.item], -1, k).gather(1, places)
        scores = (-best if self.metric == "l2" else best).masked_fill(ids < 0, torch.nan)
        return Neighbours(ids, scores, pairs.starts.diff())

    def _tables(self) -> tuple[Tables, Tensor]:
        if self._built is None:  # sorted at the first query after a change
            norms = self._vectors.norm(dim=1).clamp(min=1e-30)
            self._built = Tables(self._codes, self._family.buckets), norms
        return self._built

    def _hash_stored(self, vectors: Tensor) -> Tensor:
        if self.metric == "inner_product":
            vectors = SimpleLSH().stored(vectors, torch.full((len(vectors),), self._largest_norm))
        return torch.cat([self._family(part) for part in vectors.split(4096)])

    def _checked(self, vectors: Any) -> Tensor:
        vectors = torch.atleast_2d(torch.as_tensor(vectors).detach().to("cpu", torch.float32))
        if vectors.dim() != 2 or vectors.shape[1] != self.features:
            raise ValueError(
                f"expected vectors of {self.features} features, not {tuple(vectors.shape)}"
            )
        if not vectors.isfinite().all():
            raise ValueError("the vectors hold NaN or infinite values")
        return vectors


def _as_ids(ids: Any) -> Tensor:
    ids = torch.as_tensor(ids).cpu().flatten()
    if len(ids) and (ids.is_floating_point() or ids.dtype == torch.bool):
        raise ValueError(f"ids must be integers, not {ids.dtype}")
    return ids.long()
