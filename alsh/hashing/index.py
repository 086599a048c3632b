"""An LSH index for approximate nearest-neighbour search, with exact re-ranking."""

from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from alsh._checks import check_choice, check_int
from alsh._versioning import load_versioned, save_versioned
from alsh.hashing.sign_index import SignSearch
from alsh.hashing.table_index import TableSearch

_VERSION = 2  # version 1 has only tables
_FEWEST_SAMPLES = 16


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

    By default it scans sign codes. Give `sample_queries` if the queries are unlike the vectors.
    With `bits` and `tables` it uses classic hash tables, which are slower. There, L2 needs `width`,
    the bucket width: about four times the distance to a near neighbour.
    """

    def __init__(
        self,
        features: int,
        metric: str,
        *,
        sample_queries: Any = None,
        bits: int | None = None,
        tables: int | None = None,
        width: float | None = None,
        projection: str = "gaussian",
        seed: int = 0,
    ) -> None:
        check_int("features", features, 1)
        check_choice("metric", metric, ("cosine", "l2", "inner_product"))
        check_int("seed", seed, 0)
        self.features, self.metric = features, metric
        self._settings: dict[str, Any] = {"seed": seed}
        self._search: SignSearch | TableSearch
        if (bits, tables, width, projection) == (None, None, None, "gaussian"):
            queries = None if sample_queries is None else self._checked(sample_queries)
            if queries is not None and len(queries) < _FEWEST_SAMPLES:
                raise ValueError(
                    f"sample_queries needs {_FEWEST_SAMPLES} or more, not {len(queries)}"
                )
            self._search = SignSearch(features, metric, queries, seed)
        elif bits is None or tables is None or sample_queries is not None:
            raise ValueError(
                "hash tables need both bits and tables, and take no sample_queries; sign codes "
                "take no bits, tables, width or projection"
            )
        else:
            self._settings |= {"bits": bits, "tables": tables, "projection": projection}
            self._settings["width"] = width
            self._search = TableSearch(features, metric, **self._settings)
        self._ids, self._next_id = torch.zeros(0, dtype=torch.long), 0

    def __len__(self) -> int:
        return self._ids.shape[0]

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "_search" not in state:  # pickled by a release that had only tables
            parts = {name: state.pop(f"_{name}") for name in ("vectors", "codes", "largest_norm")}
            state["_search"] = TableSearch(state["features"], state["metric"], **state["_settings"])
            state["_search"].restore(parts | {"family": state.pop("_family").state_dict()})
        vars(self).update(state)

    @property
    def nbytes(self) -> int:
        """Of the vectors, ids, codes and tables."""
        return self._ids.nbytes + self._search.nbytes

    def add(self, vectors: Any, ids: Any = None) -> Tensor:
        """Returns the ids, which count up from the largest ever used unless given."""
        vectors, given = self._checked(vectors), ids is not None
        ids = torch.arange(len(vectors)) + self._next_id if ids is None else _as_ids(ids)
        if len(ids) != len(vectors) or (ids < 0).any():
            raise ValueError(f"ids must be {len(vectors)} integers of at least 0, one per vector")
        if given and (len(ids.unique()) < len(ids) or torch.isin(ids, self._ids).any()):
            raise ValueError("ids must be distinct, and not in the index yet")
        if len(ids) == 0:
            return ids
        self._search.add(vectors)
        self._ids = torch.cat([self._ids, ids])
        self._next_id = max(self._next_id, int(ids.max()) + 1)
        return ids

    def remove(self, ids: Any) -> None:
        ids = _as_ids(ids)
        if len(missing := ids[~torch.isin(ids, self._ids)]):
            raise KeyError(f"id {int(missing[0])} is not in the index; nothing was removed")
        kept = ~torch.isin(self._ids, ids)
        self._search.keep(kept)
        self._ids = self._ids[kept]

    def query(
        self, queries: Any, k: int = 1, *, candidates: int | None = None, probes: int | None = None
    ) -> Neighbours:
        """The best `k` of the `candidates` that are compared exactly. More give a better recall.

        The default is the number that found 95% of the neighbours of some trial queries, and at
        least 128. `probes` is the number of buckets looked at, in each table if there are tables.
        """
        check_int("k", k, 1)
        if candidates is not None:
            check_int("candidates", candidates, k)
        if probes is not None:
            check_int("probes", probes, 1)
        if not len(self):
            shape = (len(self._checked(queries)), k)
            none = torch.full(shape, -1)
            return Neighbours(none, torch.full(shape, torch.nan), none[:, 0] + 1)
        found = self._search.search(self._shaped(queries), k, candidates, probes)
        if found is None:
            raise ValueError("the vectors hold NaN or infinite values, or overflow float32")
        rows = found.rows.numpy()  # NumPy takes a quarter of the time, which counts for one query
        ids = torch.from_numpy(np.where(rows < 0, -1, self._ids.numpy()[rows]))
        return Neighbours(ids, found.scores, found.compared)

    def save(self, path: str | Path) -> None:
        settings = {"features": self.features, "metric": self.metric, **self._settings}
        state = {"ids": self._ids, "next_id": self._next_id, **self._search.state()}
        save_versioned(path, "LSHIndex", {"settings": settings, "state": state}, _VERSION)

    @classmethod
    def load(cls, path: str | Path) -> "LSHIndex":
        saved = load_versioned(path, "LSHIndex", _VERSION)
        state = saved["state"] | ({"family": saved["family"]} if "family" in saved else {})
        index = cls(**saved["settings"])
        index._search.restore(state)
        index._ids, index._next_id = state["ids"], state["next_id"]
        return index

    def _shaped(self, vectors: Any) -> Tensor:
        vectors = torch.as_tensor(vectors, dtype=torch.float32, device="cpu").detach()
        vectors = vectors.view(1, -1) if vectors.dim() < 2 else vectors
        if vectors.dim() != 2 or vectors.shape[1] != self.features:
            raise ValueError(
                f"expected vectors of {self.features} features, not {tuple(vectors.shape)}"
            )
        return vectors

    def _checked(self, vectors: Any) -> Tensor:
        vectors = self._shaped(vectors)
        if not np.isfinite(vectors.numpy()).all():
            raise ValueError("the vectors hold NaN or infinite values")
        return vectors


def _as_ids(ids: Any) -> Tensor:
    ids = torch.as_tensor(ids).cpu().flatten()
    if len(ids) and (ids.is_floating_point() or ids.dtype == torch.bool):
        raise ValueError(f"ids must be integers, not {ids.dtype}")
    return ids.long()
