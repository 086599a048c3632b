"""The search behind `LSHIndex` by default: sign codes, in buckets once there are many vectors."""

import math
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from alsh._base import extension
from alsh.hashing import trials
from alsh.hashing.bucket_codes import BucketCodes
from alsh.hashing.copies import Copies
from alsh.hashing.exact import Searcher, exact_search
from alsh.hashing.rows import Rows, appended, most_recent, norms_of
from alsh.hashing.sign_fit import SignFit, bucket_count
from alsh.hashing.sign_maps import sample_of

FEWEST_FOR_BUCKETS = 6000
_TRIAL_QUERIES = 160
_MARGIN = 1.75  # by default, a row within so many standard errors of the best is scored
_MISSED_BY_DEFAULT = 0.015  # the share of the trials' neighbours in buckets that are not probed
_COUNTS = ("fitted_to", "changes", "fitted_probes", "fitted_crowding")
_FOR_RESULTS = np.empty, np.dtype(np.int64), np.dtype(np.float32), torch.get_num_threads


@dataclass(frozen=True, eq=False)
class SignIndex:
    """Rows with their codes. A change gives a new object, and leaves this one usable."""

    rows: Rows
    fit: SignFit
    copies: Copies
    codes: BucketCodes
    homes: np.ndarray  # the two buckets of each row that has a code, unless it is in the common one
    ranks: np.ndarray | None = None  # see trials.probes_for
    waiting: int = 0  # additions to the common bucket that have not been given their own

    @classmethod
    def encoded(cls, rows: Rows, fit: SignFit, copies: Copies, homes: np.ndarray) -> "SignIndex":
        newest = copies.newest_from(0, rows.count)
        entries = fit.entries(rows, newest, homes[newest])
        codes = BucketCodes.empty(fit.common + 1, fit.bits).including(entries)
        fit.parts  # noqa: B018 - made here, where the caller's settings cannot reach
        return cls(rows, fit, copies, codes, appended(homes[:0], 0, homes))  # with room for more

    @classmethod
    def fitted(cls, rows: Rows, metric: str, queries: Tensor | None, seed: int) -> "SignIndex":
        """For rows of which none was removed."""
        copies = Copies().extended(rows, 0)
        newest = copies.newest_from(0, rows.count)
        buckets = bucket_count(len(newest)) if len(newest) >= FEWEST_FOR_BUCKETS else 0
        fit = SignFit.to(rows, newest, metric, buckets, queries, seed)
        homes = np.full((rows.count, 2), fit.common, np.int32)
        homes[newest] = fit.homes_for(rows, newest)
        return cls.encoded(rows, fit, copies, homes).tried(newest, queries)

    @property
    def nbytes(self) -> int:
        own = self.homes[: self.rows.count], self.copies.earlier[: self.rows.count]
        return sum(part.nbytes for part in (self.fit, self.codes, self.copies.by_content, *own))

    def added(self, rows: Rows) -> "SignIndex":
        """The new rows wait in the common bucket, where no query can miss them."""
        first, common = self.rows.count, self.fit.common
        copies = self.copies.extended(rows, first)
        homes = appended(self.homes, first, np.full((rows.count - first, 2), common))
        new, earlier = copies.newest_from(first, rows.count), copies.earlier[first : rows.count]
        index = replace(self, rows=rows, copies=copies, homes=homes)
        index = index._dropping(earlier[(earlier >= 0) & (earlier < first)])
        codes = index.codes.including(self.fit.entries(rows, new, homes[new]))
        return replace(index, codes=codes, waiting=self.waiting + len(new))

    def without(self, rows: Rows, gone: np.ndarray) -> "SignIndex":
        def rename(members: np.ndarray) -> np.ndarray:
            heirs = self.copies.newest_present(rows, members)
            inherits = (heirs >= 0) & (heirs != members)
            self.homes[heirs[inherits]] = self.homes[members[inherits]]
            return heirs

        return replace(self, rows=rows, codes=self.codes.renamed(self._buckets_of(gone), rename))

    def settled(self, queries: Tensor | None) -> "SignIndex":
        """With the waiting rows in buckets of their own."""
        waiting = self.codes.members_of(self.fit.common).astype(np.int64)
        homes = self.fit.homes_for(self.rows, waiting)
        moves = homes[:, 0] != self.fit.common
        codes = self._dropping(waiting[moves]).codes
        codes = codes.including(self.fit.entries(self.rows, waiting[moves], homes[moves]))
        self.homes[waiting] = homes
        return replace(self, codes=codes, waiting=0).tried(waiting, queries)

    def tried(self, like: np.ndarray, queries: Tensor | None) -> "SignIndex":
        """Ready for `queries`, or else for ones that are `like` these rows, and as before."""
        k, metric = trials.NEIGHBOURS, self.fit.metric
        if queries is None:
            some = sample_of(torch.from_numpy(like), _TRIAL_QUERIES).numpy()
            asked, k = self.rows.for_metric(some, metric), k + trials.MOST_NEAR_COPIES
            asked = asked[~self.fit.is_outlier(asked)]
        else:
            asked = sample_of(queries, _TRIAL_QUERIES).contiguous().numpy()
        if not len(asked) or self.codes.sizes[:-1].sum() < 4:
            return self
        found = self._distinct_neighbours(asked, k)
        if queries is None:
            pairs = zip(found, asked, strict=True)
            apart = np.stack([norms_of(self.rows.for_metric(r, metric) - x) for r, x in pairs])
            found = np.take_along_axis(found, trials.without_near_copies(apart), 1)
            asked, found = (each[~trials.is_in_a_crowd(apart)] for each in (asked, found))
        homes = self.actual_homes()[found]
        places = self.fit.places_in_order(torch.from_numpy(asked)).numpy()
        ranks = places[np.arange(len(asked))[:, None, None], homes].min(2).astype(np.int32)
        tried = replace(self, ranks=ranks)
        return tried if self.ranks is None else max(self, tried, key=SignIndex.default_probes)

    def actual_homes(self) -> np.ndarray:
        homes = self.homes[: self.rows.count].copy()
        homes[self.codes.members_of(self.fit.common)] = self.fit.common
        return homes

    def default_probes(self, k: int = 10, missed: float = _MISSED_BY_DEFAULT) -> int:
        return self.fit.common if self.ranks is None else trials.probes_for(self.ranks, k, missed)

    def searcher(
        self, k: int, candidates: int | None, probes: int | None, allowed: np.ndarray | None
    ) -> Searcher:
        """`allowed` is a mask of the rows."""
        common, scored = self.fit.common, candidates or k + max(k, 20)
        extends, least_slots = (
            candidates is None and probes is None,
            2 * min(scored, len(self.rows)),
        )
        if probes is None:
            missed = min(0.1, 0.1 * max(k, 10) / candidates) if candidates else _MISSED_BY_DEFAULT
            probes = max(self.default_probes(k, missed), math.isqrt(common) if extends else 1)
            if allowed is not None:  # the nearest that are allowed lie further away
                share = math.sqrt(np.count_nonzero(allowed) / len(self.rows))
                least_slots = max(least_slots, int(probes * self.codes.sizes.mean() * share / 2))
                probes = math.ceil(probes / share)
        settings = {"least_slots": least_slots, "extends": extends, "allowed": allowed}
        return self._native(k, scored, probes, margin=0 if candidates else _MARGIN, **settings)

    def _distinct_neighbours(self, queries: np.ndarray, k: int) -> np.ndarray:
        """Rows with codes, from a search through all buckets."""
        count = self.rows.count
        k = min(k, int(self.codes.sizes.sum()) // 2)
        each_row = {"ids": np.arange(count), "earlier": np.full(count, -1, np.int32)}
        search = self._native(k, k * 3 // 2, self.fit.common, **each_row)
        return search(queries, False)[1].clip(min=0)

    def _native(self, k: int, candidates: int, probes: int, **others: Any) -> Searcher:
        """csrc/hashing/index_search.hpp describes the settings."""
        count = self.rows.count
        parts = self.fit.parts | vars(self.codes) | self.rows.buffers
        parts |= {"earlier": self.copies.earlier[:count], "version": self.rows.version, "top": k}
        parts |= {"margin": 0, "least_slots": 0, "extends": False, **others}
        parts["candidates"] = max(k, min(candidates, count))
        parts["probes"] = max(1, min(probes, self.fit.common))
        held = extension.call("hold_index", parts=parts)
        return partial(extension.native.search_index, held, *_FOR_RESULTS)

    def _buckets_of(self, rows: np.ndarray) -> np.ndarray:
        return np.union1d(self.homes[rows], [self.fit.common])

    def _dropping(self, rows: np.ndarray) -> "SignIndex":
        if not len(rows):
            return self
        rows = np.sort(rows)

        def rename(members: np.ndarray) -> np.ndarray:
            is_dropped = rows[rows.searchsorted(members).clip(max=len(rows) - 1)] == members
            return np.where(is_dropped, -1, members)

        return replace(self, codes=self.codes.renamed(self._buckets_of(rows), rename))


@dataclass(frozen=True, eq=False)
class SignSearch:
    """One state of an index. Its codes are made when first needed, and then kept up to date."""

    rows: Rows
    metric: str
    queries: Tensor | None  # a sample
    seed: int
    index: SignIndex | None = None
    fitted_to: int = 0  # so many vectors
    changes: int = 0  # since then
    fitted_probes: int = 0
    fitted_crowding: float = 0
    searchers: dict[Any, Searcher] = field(default_factory=dict, init=False)

    @property
    def nbytes(self) -> int:
        return self.rows.nbytes + (0 if self.index is None else self.index.nbytes)

    @property
    def is_ready(self) -> bool:
        return self.index is not None or not len(self.rows) or extension.native is None

    def ready(self) -> "SignSearch":
        return self if self.is_ready else self._refitted(self.rows)

    def added(self, rows: Rows) -> "SignSearch":
        changes = self.changes + rows.count - self.rows.count
        if self.index is None:
            return replace(self, rows=rows)
        if self._is_outgrown(changes):
            return self._refitted(rows)
        index = self.index.added(rows)
        if index.fit.common and index.waiting > most_recent(len(rows)):
            index = index.settled(self.queries)
            if changes > self.fitted_to // 16 and self._has_drifted(index):
                return self._refitted(rows)
        return replace(self, rows=rows, index=index, changes=changes)

    def without(self, rows: Rows, gone: np.ndarray) -> "SignSearch":
        changes = self.changes + len(gone)
        if self.index is None or not len(rows):
            rows = rows.compacted() if rows.removed > len(rows) else rows
            return replace(self, rows=rows, index=None)
        if self._is_outgrown(changes):
            return self._refitted(rows)
        return replace(self, rows=rows, index=self.index.without(rows, gone), changes=changes)

    def searcher(
        self, k: int, candidates: int | None, probes: int | None, allowed: np.ndarray | None
    ) -> Searcher:
        """`allowed` holds distinct rows that are present."""
        rows, mask = self.rows, None
        if self.index is None or (allowed is not None and len(allowed) <= 64 + len(rows) // 256):
            chosen = rows.present if allowed is None else allowed
            return partial(exact_search, rows, chosen, self.metric, k)
        if allowed is not None:
            mask = np.zeros(rows.count, bool)
            mask[allowed] = True
        return self.index.searcher(k, candidates, probes, mask)

    def state(self) -> dict[str, Any]:
        """The codes are left out, because they are quickly made again."""
        if (index := self.index) is None:
            return {"queries": self.queries}
        counts = {name: getattr(self, name) for name in _COUNTS}
        return {
            "queries": self.queries,
            "fit": index.fit.state(),
            "homes": torch.from_numpy(self.rows.of_present(index.actual_homes())),
            "ranks": None if index.ranks is None else torch.from_numpy(index.ranks),
            "waiting": index.waiting,
            "counts": counts,
        }

    def restored(self, rows: Rows, state: dict[str, Any]) -> "SignSearch":
        search = replace(self, rows=rows, queries=state["queries"])
        if "fit" not in state or extension.native is None:
            return search
        fit, copies = SignFit(**state["fit"]), Copies().extended(rows, 0)
        index = SignIndex.encoded(rows, fit, copies, state["homes"].numpy())
        ranks = None if state["ranks"] is None else state["ranks"].numpy()
        index = replace(index, ranks=ranks, waiting=state["waiting"])
        return replace(search, index=index, **state["counts"])

    def _is_outgrown(self, changes: int) -> bool:
        return changes > max(64, self.fitted_to // 2)

    def _has_drifted(self, index: SignIndex) -> bool:
        """Whether the buckets suit the new vectors so badly that queries have become slow."""
        return (
            index.codes.sizes[-1] > len(index.rows) // 32
            or index.codes.crowding() > 1.5 * self.fitted_crowding
            or index.default_probes() > 2 * self.fitted_probes + 2
        )

    def _refitted(self, rows: Rows) -> "SignSearch":
        rows = rows.compacted()
        index = SignIndex.fitted(rows, self.metric, self.queries, self.seed)
        counts = len(rows), 0, index.default_probes(), index.codes.crowding()
        return SignSearch(rows, self.metric, self.queries, self.seed, index, *counts)
