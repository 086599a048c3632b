"""The search behind `LSHIndex` by default: sign codes, in buckets once there are many vectors."""

import math
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from alsh._ambient import CPU, preparing
from alsh.hashing.buckets import fit_centroids, nearest_centroids
from alsh.hashing.sign_maps import LEADING, SignMaps, fit_maps, sample_of, whole_bits
from alsh.hashing.signs import (
    BLOCK,
    Found,
    SignCodes,
    empty_blocks,
    for_metric,
    pack_query_map,
    put_records,
)

FEWEST_FOR_BUCKETS = 16384
_TRIAL_QUERIES, _TRIAL_NEIGHBOURS = 128, 100
_FEWEST_CANDIDATES, _DEFAULT_RECALL = 128, 0.95
_ROWS_AT_ONCE = 4096


@dataclass(frozen=True, eq=False)
class SignIndex:
    """What was fitted to some vectors, and their codes. A change gives a new object."""

    metric: str
    vectors: Tensor
    for_rows: Tensor
    for_queries: Tensor
    origin: Tensor  # the mean vector; centroids are relative to it
    anchor: Tensor  # the mean query
    centroids: Tensor
    queries_are_near: bool  # whether a query lies near the vectors that it should find
    buckets: Tensor  # of each vector
    records: Tensor
    bucket_ranks: (
        Tensor  # for trial queries: where each true neighbour's bucket stood in their order
    )
    candidates: int  # the default for ten neighbours
    changes_left: int  # until it should be fitted again
    _probes: dict[tuple[int, int], int] = field(default_factory=dict, init=False)

    @classmethod
    def fit(cls, vectors: Tensor, metric: str, queries: Tensor | None, seed: int) -> "SignIndex":
        origin = vectors.mean(0)
        count = round(len(vectors) ** 0.5) if len(vectors) >= FEWEST_FOR_BUCKETS else 1
        centroids = fit_centroids(sample_of(vectors, max(4096, 64 * count)) - origin, count)
        sample = sample_of(vectors, 4096) - origin
        residuals = sample - centroids[nearest_centroids(sample, centroids)]
        anchor = origin if queries is None else queries.mean(0)
        bits = whole_bits(vectors.shape[1] - LEADING)
        maps = fit_maps(residuals, None if queries is None else queries - anchor, bits, seed)
        near, none = (
            queries is None and metric != "inner_product",
            torch.zeros(0, dtype=torch.int32),
        )
        fitted = (maps.for_rows, maps.for_queries, origin, anchor, centroids, near)
        blank = cls(metric, vectors[:0], *fitted, none, none.byte(), none, 0, len(vectors) * 3 // 2)
        return blank.extended(vectors)._tried(queries)

    def extended(self, vectors: Tensor) -> "SignIndex":
        """For vectors that start with the present ones."""
        new = vectors[len(self.vectors) :]
        buckets, records = zip(*map(self._encode, new.split(_ROWS_AT_ONCE)), strict=True)
        return replace(
            self,
            vectors=vectors,
            buckets=torch.cat([self.buckets, *buckets]),
            records=torch.cat([self.records, *records]),
            changes_left=self.changes_left - len(new),
        )

    def keeping(self, kept: Tensor, vectors: Tensor) -> "SignIndex":
        """`vectors` are those where `kept` is set."""
        left = self.changes_left - len(kept) + len(vectors)
        buckets, records = self.buckets[kept], self.records[kept]
        return replace(self, vectors=vectors, buckets=buckets, records=records, changes_left=left)

    def state(self) -> dict[str, Any]:
        return {each.name: getattr(self, each.name) for each in fields(self) if each.init}

    @property
    def nbytes(self) -> int:
        parts = (*self.state().values(), self.codes.blocks, self.codes.members)
        return sum(part.nbytes for part in parts if isinstance(part, Tensor))

    def search(
        self, queries: Tensor, k: int, candidates: int | None, probes: int | None
    ) -> Found | None:
        candidates = max(k, candidates or self.candidates * max(k, 10) // 10)
        if probes is None and (probes := self._probes.get((k, candidates))) is None:
            probes = self._probes[k, candidates] = self._probes_for(k, candidates)
        return self.codes.search(queries, k, candidates, min(probes, self.centroids.shape[0]))

    @cached_property
    def codes(self) -> SignCodes:
        sizes = self.buckets.bincount(minlength=len(self.centroids))
        padding = -sizes % BLOCK
        buckets, order = self.buckets.sort(stable=True)
        slots = torch.empty_like(order)
        slots[order] = torch.arange(len(order)) + (padding.cumsum(0) - padding)[buckets]
        members = torch.full((len(order) + int(padding.sum()),), -1, dtype=torch.int32)
        members[slots] = torch.arange(len(order), dtype=torch.int32)
        bits = self.for_rows.shape[1] - LEADING
        blocks = empty_blocks(len(members) // BLOCK, bits, members.device)
        put_records(blocks, slots, self.records)
        fitted = (pack_query_map(self.for_queries), self.anchor, self.centroids)
        bias = self._centroid_bias()
        return SignCodes(blocks, *fitted, bias, sizes, members, self.vectors, None, self.metric)

    def _offsets(self, centred: Tensor) -> Tensor:
        """What a vector's score has beside (query - anchor) . centred, up to a constant."""
        if self.metric == "l2":
            return centred @ (self.anchor - self.origin) - centred.square().sum(1) / 2
        return centred @ self.anchor

    def _centroid_bias(self) -> Tensor:
        if self.metric == "cosine":  # the nearest buckets, as they were made by distance
            return self.centroids @ (self.anchor - self.origin) - self.centroids.square().sum(1) / 2
        return self._offsets(self.centroids)

    def _encode(self, vectors: Tensor) -> tuple[Tensor, Tensor]:
        centred = vectors - self.origin
        buckets = nearest_centroids(centred, self.centroids)
        own = self.centroids[buckets]
        # An estimate's error grows with the query's distance from where it is exact.
        exact_at = own if self.queries_are_near and len(self.centroids) > 1 else None
        maps = SignMaps(self.for_rows, self.for_queries)
        return buckets.int(), maps.encode(centred - own, self._offsets(centred), exact_at)

    def _probes_for(self, k: int, candidates: int) -> int:
        """So many that the buckets left out lose fewer neighbours as the candidates grow."""
        if not self.bucket_ranks.numel():
            return len(self.centroids)
        ranks = self.bucket_ranks[:, : max(k, 10)].flatten().sort(descending=True).values
        missed = len(ranks) * min(0.1, 0.1 * max(k, 10) / candidates)
        beyond_trials = max(1, 1 / missed) * max(1, k / _TRIAL_NEIGHBOURS)
        return math.ceil((int(ranks[int(missed)]) + 1) * beyond_trials)

    def _tried(self, queries: Tensor | None) -> "SignIndex":
        """With the settings that some queries' true neighbours call for."""
        index = replace(self, candidates=_FEWEST_CANDIDATES)
        if len(self.vectors) <= _FEWEST_CANDIDATES:
            return index
        itself = int(queries is None and self.metric != "inner_product")  # found too easily
        trials = sample_of(self.vectors if queries is None else queries, _TRIAL_QUERIES)
        truth = self._neighbours(trials, _TRIAL_NEIGHBOURS + itself)[:, itself:]
        closeness = (trials - self.anchor) @ self.centroids.T + self._centroid_bias()
        ranks = closeness.argsort(1, descending=True).argsort(1)
        index = replace(index, bucket_ranks=ranks.gather(1, self.buckets[truth].long()).int())
        tenth = self._closeness(trials, self.vectors[truth[:, 9]]).diagonal()[:, None]
        candidates = _FEWEST_CANDIDATES
        while candidates < len(self.vectors):
            if (found := index.search(trials, 10 + itself, candidates, None)) is None:
                raise ValueError("the vectors are too large for float32")
            rows = found.rows[:, itself:]
            # By score, because among copies of a vector any is as good.
            scores = self._closeness(trials, self.vectors[rows.flatten()])
            own = scores.unflatten(1, rows.shape).diagonal().T
            if (own >= tenth - 1e-5 * tenth.abs()).float().mean() >= _DEFAULT_RECALL:
                break
            candidates *= 2
        result = replace(index, candidates=candidates)
        vars(result)["codes"] = index.codes
        return result

    def _closeness(self, queries: Tensor, vectors: Tensor) -> Tensor:
        centred = vectors - self.origin
        return torch.addmm(self._offsets(centred), queries - self.anchor, centred.T)

    def _neighbours(self, queries: Tensor, count: int) -> Tensor:
        scores, rows = [], []
        for first in range(0, len(self.vectors), 65536):
            closeness = self._closeness(queries, self.vectors[first : first + 65536])
            best = closeness.topk(min(count, closeness.shape[1]), sorted=False)
            scores.append(best.values)
            rows.append(best.indices + first)
        return torch.cat(rows, 1).gather(1, torch.cat(scores, 1).topk(count).indices)


class SignSearch:
    """Holds an index's vectors, and fits or extends their codes when a query first needs them."""

    def __init__(self, features: int, metric: str, queries: Tensor | None, seed: int) -> None:
        self.metric, self.seed = metric, seed
        self.queries = (
            None if queries is None else for_metric(sample_of(queries, 4096), metric).clone()
        )
        self.vectors = torch.zeros(0, features, dtype=torch.float32)
        self._index: SignIndex | None = None

    @property
    def nbytes(self) -> int:
        return self._ready().nbytes if len(self.vectors) else 0

    def add(self, vectors: Tensor) -> None:
        self.vectors = torch.cat([self.vectors, for_metric(vectors, self.metric)])

    def keep(self, kept: Tensor) -> None:
        self.vectors = self.vectors[kept]
        if self._index is not None:
            encoded = kept[: len(self._index.vectors)]
            self._index = self._index.keeping(encoded, self.vectors[: int(encoded.sum())])

    def search(
        self, queries: Tensor, k: int, candidates: int | None, probes: int | None
    ) -> Found | None:
        return self._ready().search(queries, k, candidates, probes)

    def state(self) -> dict[str, Any]:
        return {
            "queries": self.queries,
            "index": self._ready().state() if len(self.vectors) else None,
        }

    def restore(self, state: dict[str, Any]) -> None:
        self.queries = state["queries"]
        if state["index"] is not None:
            self._index = SignIndex(**state["index"])
            self.vectors = self._index.vectors

    def _ready(self) -> SignIndex:
        index = self._index
        if index is not None and index.vectors is self.vectors and index.changes_left >= 0:
            return index
        with preparing(CPU):
            if index is None or index.changes_left < len(self.vectors) - len(index.vectors):
                index = SignIndex.fit(self.vectors, self.metric, self.queries, self.seed)
            else:
                index = index.extended(self.vectors)
            index.codes  # noqa: B018 - made here, where the caller's settings cannot reach
        self._index = index
        return index
