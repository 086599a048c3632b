"""An LSH index for approximate nearest-neighbour search, with exact re-ranking."""

import threading
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from alsh._base.ambient import CPU, preparing
from alsh._base.checks import check_choice, check_int
from alsh.hashing.exact import Answers, Searcher, check_values
from alsh.hashing.index_files import (
    Content,
    from_old_pickle,
    read_index,
    users_attributes,
    write_index,
)
from alsh.hashing.rows import Rows
from alsh.hashing.sign_index import SignSearch
from alsh.hashing.sign_maps import sample_of
from alsh.hashing.signs import for_metric
from alsh.hashing.table_index import TableSearch

_FEWEST_SAMPLES, _MOST_SEARCHERS = 16, 64
_LARGEST_ID = 2**63 - 1
_FLOAT32, _as_tensor = np.dtype(np.float32), torch.from_numpy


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

    Any threads may use it at once. Changes take turns, and a query sees each one whole or not at all.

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
        self.features, self.metric = int(features), str(metric)
        self._settings: dict[str, Any] = {"seed": int(seed)}
        self._changing = threading.Lock()
        self._search: SignSearch | TableSearch  # replaced by each change, and never altered
        rows = Rows.empty(features)
        if (bits, tables, width, projection) == (None, None, None, "gaussian"):
            self._search = SignSearch(rows, self.metric, self._sampled(sample_queries), seed)
        elif bits is None or tables is None or sample_queries is not None:
            raise ValueError(
                "hash tables need both bits and tables, and take no sample_queries; sign codes "
                "take no bits, tables, width or projection"
            )
        else:
            given = {"bits": bits, "tables": tables, "projection": projection, "width": width}
            # NumPy's numbers could not be loaded again.
            self._settings |= {name: np.asarray(value).tolist() for name, value in given.items()}
            with preparing(CPU):
                self._search = TableSearch.empty(rows, self.metric, **self._settings)

    def __len__(self) -> int:
        return len(self._search.rows)

    def __contains__(self, id: int) -> bool:
        return bool(self._search.rows.find(_as_ids([id]))[0] >= 0)

    def __getstate__(self) -> Content:
        return self._content(self._search) | {"attributes": users_attributes(vars(self))}

    def __setstate__(self, content: Content) -> None:
        content = from_old_pickle(content) if "_settings" in content else content
        LSHIndex.__init__(self, **content["settings"])
        self._restore(content["state"])
        vars(self).update(content["attributes"])

    @property
    def nbytes(self) -> int:
        """Of the vectors, ids, codes and tables."""
        return self._ready().nbytes

    def add(self, vectors: Any, ids: Any = None) -> Tensor:
        """Returns the ids, which count up from the largest ever used unless given."""
        check_values(vectors := self._shaped(vectors))
        given = None if ids is None else _as_ids(ids)
        with self._changing, preparing(CPU):
            search = self._search
            ids = _new_ids(search.rows, len(vectors), given)
            if len(ids):
                self._search = search.added(search.rows.added(vectors, ids))
        return torch.from_numpy(ids)

    def remove(self, ids: Any) -> None:
        ids = np.unique(_as_ids(ids))
        with self._changing, preparing(CPU):
            search = self._search
            gone = _rows_of(search.rows, ids, "; nothing was removed")
            try:
                if len(gone):
                    self._search = search.without(search.rows.without(gone), gone)
            finally:
                if self._search is search:
                    search.rows.keep(gone)

    def reconstruct(self, ids: Any) -> np.ndarray:
        """The vector that was added under an id, or a row for each of several ids."""
        rows, flat = self._search.rows, _as_ids(ids)
        vectors = rows.vectors[_rows_of(rows, flat)]
        is_one = not isinstance(ids, Iterable) or getattr(ids, "ndim", 1) == 0
        return vectors[0] if is_one else vectors

    def query(
        self,
        queries: Any,
        k: int = 1,
        *,
        candidates: int | None = None,
        probes: int | None = None,
        allowed: Any = None,
    ) -> Neighbours:
        """Each query's best `k`, as tensors. With `allowed`, only those ids can be found.

        `candidates` vectors are compared exactly, and more give a better recall. By default they
        are as many as each query needs. `probes` is the number of buckets looked at, in each table
        if there are tables.
        """
        searcher = self._searcher(k, candidates, probes, allowed)
        scores, ids, compared = searcher(self._shaped(queries), True)
        return Neighbours(_as_tensor(ids), _as_tensor(scores), _as_tensor(compared))

    def search(
        self,
        queries: Any,
        k: int = 1,
        *,
        candidates: int | None = None,
        probes: int | None = None,
        allowed: Any = None,
    ) -> Answers:
        """As `query`, but gives the scores and then the ids as NumPy arrays, as Faiss does."""
        return self._searcher(k, candidates, probes, allowed)(self._shaped(queries), False)

    def save(self, path: str | Path) -> None:
        write_index(path, self._content(self._ready()))

    @classmethod
    def load(cls, path: str | Path) -> "LSHIndex":
        content = read_index(path)
        index = cls(**content["settings"])
        index._restore(content["state"])
        return index

    def _ready(self) -> SignSearch | TableSearch:
        if not (search := self._search).is_ready:
            with self._changing, preparing(CPU):
                search = self._search = self._search.ready()
        return search

    def _searcher(
        self, k: int, candidates: int | None, probes: int | None, allowed: Any
    ) -> Searcher:
        # With the types, so that True or 1.0 is refused even after a 1.
        key = (k, candidates, probes, type(k), type(candidates), type(probes))
        try:
            if allowed is None:
                return self._search.searchers[key]
        except (KeyError, TypeError):
            pass
        check_int("k", k, 1)
        if candidates is not None:
            check_int("candidates", candidates, k)
        if probes is not None:
            check_int("probes", probes, 1)
        search = self._ready()
        settings = int(k), candidates and int(candidates), probes and int(probes)
        if allowed is not None:
            ids = np.sort(_as_ids(allowed))
            rows = search.rows.find(ids[np.diff(ids, prepend=-1) != 0])
            return search.searcher(*settings, rows[rows >= 0])
        if len(search.searchers) >= _MOST_SEARCHERS:
            search.searchers.clear()
        searcher = search.searchers[key] = search.searcher(*settings, None)
        return searcher

    def _content(self, search: SignSearch | TableSearch) -> Content:
        rows = search.rows
        state = {
            "vectors": torch.from_numpy(rows.of_present(rows.vectors)),
            "ids": torch.from_numpy(rows.of_present(rows.ids)),
            "next_id": rows.next_id,
        }
        settings = {"features": self.features, "metric": self.metric, **self._settings}
        return {"settings": settings, "state": state | search.state()}

    def _restore(self, state: dict[str, Any]) -> None:
        rows = Rows.empty(self.features, state["next_id"])
        if len(state["ids"]):
            rows = rows.added(state["vectors"].numpy(), state["ids"].numpy())
        with preparing(CPU):
            self._search = self._search.restored(rows, state)

    def _sampled(self, queries: Any) -> Tensor | None:
        if queries is None:
            return None
        check_values(queries := self._shaped(queries))
        if len(queries) < _FEWEST_SAMPLES:
            raise ValueError(f"sample_queries needs {_FEWEST_SAMPLES} or more, not {len(queries)}")
        with preparing(CPU):
            return for_metric(sample_of(torch.tensor(queries), 4096), self.metric)

    def _shaped(self, vectors: Any) -> np.ndarray:
        if type(vectors) is not np.ndarray and isinstance(vectors, Tensor):
            try:
                vectors = vectors.numpy()
            except (TypeError, RuntimeError):  # it has gradients, or is not what NumPy can hold
                vectors = vectors.detach().to(CPU, torch.float32).numpy(force=True)
        vectors = np.ascontiguousarray(vectors, _FLOAT32)
        shape = vectors.shape
        if shape[-1] != self.features or len(shape) > 2:
            raise ValueError(f"expected vectors of {self.features} features, not {shape}")
        return vectors if len(shape) == 2 else vectors[None]


def _as_ids(ids: Any) -> np.ndarray:
    if isinstance(ids, Tensor):
        ids = ids.numpy(force=True)
    elif isinstance(ids, Iterable) and not isinstance(ids, np.ndarray | Sequence):
        ids = list(ids)
    ids = np.asarray(ids).reshape(-1)
    if len(ids) and (ids.dtype.kind not in "iu" or ids.max() > _LARGEST_ID):
        raise ValueError(f"ids must be integers below 2**63, not {ids.dtype} such as {ids[0]}")
    return ids.astype(np.int64)


def _new_ids(rows: Rows, count: int, given: np.ndarray | None) -> np.ndarray:
    if given is None:
        if rows.next_id + count > _LARGEST_ID:
            raise ValueError("the ids in use leave no larger ones; give ids")
        return np.arange(rows.next_id, rows.next_id + count)
    if len(given) != count or (given < 0).any():
        raise ValueError(f"ids must be {count} integers of at least 0, one per vector")
    if len(np.unique(given)) < count or (rows.find(given) >= 0).any():
        raise ValueError("ids must be distinct, and not in the index yet")
    return given


def _rows_of(rows: Rows, ids: np.ndarray, outcome: str = "") -> np.ndarray:
    found = rows.find(ids)
    if len(missing := ids[found < 0]):
        raise KeyError(f"id {missing[0]} is not in the index{outcome}")
    return found
