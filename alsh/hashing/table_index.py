"""The search behind `LSHIndex` with `bits` and `tables`: classic hash tables, with multi-probe."""

from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from alsh._base.ambient import CPU, preparing
from alsh._base.checks import check_int
from alsh.hashing.exact import Answers, Searcher, check_values, no_answers
from alsh.hashing.families import HashFamily, L2Hash, SignHash
from alsh.hashing.mips import SimpleLSH
from alsh.hashing.rows import Rows, appended, most_recent, norms_of
from alsh.hashing.signs import for_metric
from alsh.hashing.tables import Pairs, Tables

_QUERIES_AT_ONCE = 64
_NORM_GROWTH = 1.1  # or vectors that come by rising length would each rehash all the others


@dataclass(frozen=True, eq=False)
class TableSearch:
    """One state of an index. A query's candidates share a bucket with it."""

    rows: Rows
    metric: str
    family: HashFamily
    codes: np.ndarray
    largest_norm: float = 0.0
    settled: Tables | None = (
        None  # of the first rows; the later ones have small tables of their own
    )
    searchers: dict[Any, Any] = field(default_factory=dict, init=False)

    @classmethod
    def empty(cls, rows: Rows, metric: str, width: float | None, **settings: Any) -> "TableSearch":
        check_int("bits", settings["bits"], 1, 40)
        if (width is None) == (metric == "l2"):
            raise ValueError("width must be given for the l2 metric, and for no other")
        features = rows.vectors.shape[1]
        family: HashFamily
        if width is not None:
            family = L2Hash(features, width=width, **settings)
        else:
            family = SignHash(features + (metric == "inner_product"), **settings)
        return cls(rows, metric, family, np.zeros((0, settings["tables"]), np.int64))

    @property
    def nbytes(self) -> int:
        tables = sum(each.keys.nbytes + each.members.nbytes for each in self._tables)
        return self.rows.nbytes + self.codes[: self.rows.count].nbytes + tables

    @property
    def is_ready(self) -> bool:
        recent = self.rows.count - (0 if self.settled is None else self.settled.items)
        return recent <= most_recent(self.rows.count) // 4

    def ready(self) -> "TableSearch":
        return self if self.is_ready else replace(self, settled=self._tables_from(0))

    def added(self, rows: Rows) -> "TableSearch":
        search, first = self, self.rows.count
        largest = float(norms_of(rows.vectors[first : rows.count]).max())
        if self.metric == "inner_product" and largest > self.largest_norm:
            largest = max(largest, _NORM_GROWTH * self.largest_norm)  # this changes every code
            search = replace(self, largest_norm=largest, codes=self.codes[:0], settled=None)
            first = 0
        new = search._hash_stored(torch.from_numpy(rows.vectors[first : rows.count]))
        return replace(search, rows=rows, codes=appended(search.codes, first, new.numpy()))

    def without(self, rows: Rows, gone: np.ndarray) -> "TableSearch":
        if rows.removed <= len(rows) // 2:
            return replace(self, rows=rows)
        return replace(self, rows=rows.compacted(), codes=rows.of_present(self.codes), settled=None)

    def searcher(
        self, k: int, candidates: int | None, probes: int | None, allowed: np.ndarray | None
    ) -> Searcher:
        if candidates is not None:
            raise ValueError("an index with tables takes probes, not candidates")
        check_int("probes", probes or 1, 1, 256)
        # Through a copy, since this state keeps the result, and a cycle would delay freeing it.
        return partial(replace(self)._search, k, probes or 1, allowed)

    def state(self) -> dict[str, Any]:
        codes = torch.from_numpy(self.rows.of_present(self.codes))
        family = dict(self.family.state_dict())
        return {"codes": codes, "largest_norm": self.largest_norm, "family": family}

    def restored(self, rows: Rows, state: dict[str, Any]) -> "TableSearch":
        self.family.load_state_dict(state["family"])
        codes = appended(self.codes, 0, state["codes"].numpy())
        return replace(self, rows=rows, codes=codes, largest_norm=state["largest_norm"])

    def _search(
        self, k: int, probes: int, allowed: Any, queries: np.ndarray, counts: bool
    ) -> Answers:
        check_values(queries)
        answers = no_answers(len(queries), k)
        for first in range(0, len(queries) if len(self.rows) else 0, _QUERIES_AT_ONCE):
            some = slice(first, first + _QUERIES_AT_ONCE)
            with preparing(CPU):
                part = torch.tensor(queries[some])
                found = self._best(part, self._candidates(part, probes, allowed), k)
            for whole, values in zip(answers, found, strict=True):
                whole[some] = values
        return answers[: 2 + counts]

    def _candidates(self, queries: Tensor, probes: int, allowed: np.ndarray | None) -> Pairs:
        hashed = SimpleLSH().query(queries) if self.metric == "inner_product" else queries
        codes, count = self.family.probe(self.family.projection(hashed), probes), self.rows.count
        keys, first = [], 0
        for tables in self._tables:
            pairs = tables.look_up(codes)[0]
            rows = pairs.item.numpy() + first
            kept = self.rows.holds(rows) if allowed is None else np.isin(rows, allowed)
            keys.append((pairs.query.numpy() * count + rows)[kept])
            first += tables.items
        merged = np.sort(np.concatenate(keys), kind="stable")
        return Pairs.from_keys(torch.from_numpy(merged), len(queries), count)

    def _best(self, queries: Tensor, pairs: Pairs, k: int) -> Answers:
        vectors = torch.from_numpy(self.rows.buffers["vectors"])
        if self.metric == "l2":  # from differences: the expanded square cancels far from the origin
            parts = zip(pairs.query.split(2048), pairs.item.split(2048), strict=True)
            closeness = -torch.cat([(vectors[i] - queries[q]).norm(dim=1) for q, i in parts])
        else:
            closeness = pairs.inner_products(for_metric(queries, self.metric), vectors)
        if self.metric == "cosine":
            closeness *= torch.from_numpy(self.rows.inverse_norms)[pairs.item]
        best, places = pairs.padded(closeness, -torch.inf, k).topk(k)
        rows = pairs.padded(pairs.item, -1, k).gather(1, places)
        scores = (-best if self.metric == "l2" else best).masked_fill(rows < 0, torch.nan)
        ids = np.where(rows < 0, -1, self.rows.ids[rows.numpy()])
        return scores.numpy(), ids, pairs.starts.diff().numpy()

    @cached_property
    def _tables(self) -> list[Tables]:
        settled = [] if self.settled is None else [self.settled]
        first = sum(tables.items for tables in settled)
        return [*settled, self._tables_from(first)] if first < self.rows.count else settled

    def _tables_from(self, first: int) -> Tables:
        return Tables(torch.from_numpy(self.codes[first : self.rows.count]), self.family.buckets)

    def _hash_stored(self, vectors: Tensor) -> Tensor:
        if self.metric == "inner_product":
            vectors = SimpleLSH().stored(vectors, torch.full((len(vectors),), self.largest_norm))
        return torch.cat([self.family(part) for part in vectors.split(4096)])
