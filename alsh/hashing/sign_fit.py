"""What an index fits to its vectors: buckets, and the maps that make sign codes.

A vector's code describes its residual from its bucket's centre. Its score is estimated as the
centre's exact score, plus its offset, plus its code's product with the mapped query.
"""

import math
from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional as F

from alsh._base import extension
from alsh.hashing.bucket_codes import BucketCodes, Entries
from alsh.hashing.buckets import (
    ROWS_AT_ONCE,
    fit_centroids,
    half_squared_distances,
    nearest_centroids,
    products,
    two_buckets,
)
from alsh.hashing.rows import Rows, aligned_empty, norms_of
from alsh.hashing.sign_maps import LEADING, fit_maps, sample_of, whole_bits
from alsh.hashing.signs import pack_query_map

_FAR = 8  # times the distance from the median within which three quarters of the vectors lie
_FEW_OUTLIERS = 0.01


def bucket_count(vectors: int) -> int:
    """Four times the root, but fewer for many vectors, which must each meet every centroid."""
    return min(4 * math.isqrt(vectors), 2 * math.isqrt(vectors) + 512, max(2, vectors // 48))


@dataclass(frozen=True, eq=False)
class SignFit:
    """The last bucket is the common one. Every query scans it, and its centre is the mean vector.

    It holds the outliers, the latest additions, and all of a small index.
    """

    metric: str
    for_rows: Tensor
    for_queries: Tensor
    anchor: Tensor  # the mean query
    centroids: Tensor
    lengths: Tensor  # a bucket's centre is its centroid times this
    queries_are_near: bool  # whether a query lies near the vectors that it should find
    reach: float  # a vector that is further from the mean is an outlier
    outliers_are_few: bool  # enough for the common bucket

    @classmethod
    def to(
        cls, rows: Rows, chosen: np.ndarray, metric: str, buckets: int, queries: Any, seed: int
    ) -> "SignFit":
        """Fitted to a sample of the `chosen` rows, without its outliers."""
        some = sample_of(torch.from_numpy(chosen), max(4096, 24 * buckets)).numpy()
        sample, far, reach = _split_outliers(torch.from_numpy(rows.for_metric(some, metric)))
        few = len(far) <= _FEW_OUTLIERS * len(some)
        origin = sample.mean(0)
        sample -= origin
        residuals = sample_of(sample, 4096)
        centroids, lengths = origin[None], torch.ones(1)
        if buckets:
            centre = -origin if metric == "cosine" else None
            theirs = 0 if few else max(1, buckets * len(far) // len(some))
            found = fit_centroids(sample, buckets - theirs, centre)
            if theirs:  # apart, or each outlier would drag a centroid away
                found = torch.cat([found, fit_centroids(far - origin, theirs, centre)])
            nearest, own = nearest_centroids(residuals, found), found + origin
            length = torch.tensor(1.0)
            if metric == "cosine":
                length = torch.linalg.vecdot(residuals + origin, own[nearest]).mean()
            centroids = torch.cat([own, centroids])
            lengths = torch.cat([length.expand(len(own)), lengths])
            residuals = residuals + origin - length * own[nearest]
        if queries is not None:
            queries = _split_outliers(queries)[0]
        anchor = origin if queries is None else queries.mean(0)
        bits = whole_bits(len(origin) - LEADING)
        of_queries = None if queries is None else queries - anchor
        maps = fit_maps(_clipped(residuals), of_queries, bits, seed)
        near = queries is None and metric != "inner_product"
        fitted = maps.for_rows, maps.for_queries, anchor, centroids, lengths
        return cls(metric, *fitted, near, reach, few)

    def state(self) -> dict[str, Any]:
        return {field.name: getattr(self, field.name) for field in fields(self)}

    @property
    def common(self) -> int:
        return len(self.centroids) - 1

    @property
    def bits(self) -> int:
        return self.for_rows.shape[1] - LEADING

    @property
    def nbytes(self) -> int:
        parts = [*vars(self).values(), *self.parts.values(), *self._frames.values()]
        return sum(part.nbytes for part in parts if isinstance(part, Tensor | np.ndarray))

    @cached_property
    def parts(self) -> dict[str, Any]:
        """For the native search. The router is the centroids' own codes."""
        exact_at = self._frames["mapped_exact_at"]
        arrays: dict[str, Any] = {
            "query_map": pack_query_map(self.for_queries),
            "exact_signs": exact_at[:, :-LEADING],
            "exact_leading": exact_at[:, -LEADING:],
        } | {name: getattr(self, name) for name in ("anchor", "centroids", "lengths")}
        parts: dict[str, Any] = {name: _aligned(np.asarray(x)) for name, x in arrays.items()}
        if self.common:
            records = np.empty((self.common, 2, self._record_bytes), np.uint8)
            homes = np.full((self.common, 2), self.common, np.int32)
            self._encode(parts["centroids"][:-1], homes, records)
            entries = Entries(
                np.zeros(self.common, np.int64), np.arange(self.common), records[:, 0]
            )
            router = BucketCodes.empty(1, self.bits).including(entries)
            parts["router"] = router.blocks[: router.used]
        return parts | {"metric": self.metric}

    def is_outlier(self, vectors: np.ndarray) -> np.ndarray:
        return norms_of(vectors - self._origin.numpy()) > self.reach

    def homes_for(self, rows: Rows, chosen: np.ndarray) -> np.ndarray:
        """Two buckets for each of the `chosen` rows, or twice the common one."""
        homes = np.full((len(chosen), 2), self.common, np.int32)
        if not self.common:
            return homes
        centroids = self.centroids[:-1] - self._origin
        apart = half_squared_distances(centroids)
        for first in range(0, len(chosen), ROWS_AT_ONCE):
            some = slice(first, first + ROWS_AT_ONCE)
            vectors = rows.for_metric(chosen[some], self.metric)
            centred = torch.from_numpy(vectors).sub_(self._origin)
            homes[some] = two_buckets(centred, centroids, apart)
            if self.outliers_are_few:
                homes[some][norms_of(centred.numpy()) > self.reach] = self.common
        return homes

    def entries(self, rows: Rows, chosen: np.ndarray, homes: np.ndarray) -> Entries:
        """The `chosen` rows' codes for their `homes`."""
        records = np.empty((len(homes), 2, self._record_bytes), np.uint8)
        for first in range(0, len(chosen), ROWS_AT_ONCE):
            some = slice(first, first + ROWS_AT_ONCE)
            self._encode(rows.for_metric(chosen[some], self.metric), homes[some], records[some])
        is_new = np.stack([np.full(len(homes), True), homes[:, 1] != homes[:, 0]], 1)
        return Entries(homes[is_new], chosen.repeat(is_new.sum(1)), records[is_new])

    def places_in_order(self, queries: Tensor) -> Tensor:
        """Where each bucket stands among those that a query probes. The common one is first."""
        centroids = self.centroids[:-1] - self._origin
        if self.metric == "l2":
            closeness = (queries - self._origin) @ centroids.T - centroids.square().sum(1) / 2
        else:
            closeness = queries @ centroids.T
        return F.pad(closeness.argsort(1, descending=True).argsort(1), (0, 1))

    def _encode(self, vectors: np.ndarray, homes: np.ndarray, records: np.ndarray) -> None:
        mapped = products(torch.from_numpy(vectors) - self._origin, self._row_map).numpy()
        given = {"vectors": vectors, "mapped": mapped, "homes": homes, "records": records}
        by_distance = self.metric == "l2"
        extension.call("encode_residuals", by_distance=by_distance, **self._frames, **given)

    @property
    def _origin(self) -> Tensor:
        return self.centroids[-1]

    @property
    def _record_bytes(self) -> int:
        return self.bits // 8 + 2 * LEADING + 8

    @cached_property
    def _row_map(self) -> Tensor:
        return self.for_rows.T.contiguous()

    @cached_property
    def _frames(self) -> dict[str, np.ndarray]:
        """Each bucket's estimates are exact for one query, and their errors grow away from it.

        `towards` is the gradient of that query's score at the bucket's centre.
        """
        centres = self.centroids * self.lengths[:, None]
        exact_at = centres if self.queries_are_near else self.anchor.expand_as(centres)
        exact_at = torch.cat([exact_at[:-1], self.anchor[None]])
        frames = {
            "centres": centres,
            "towards": exact_at - centres if self.metric == "l2" else exact_at,
            "mapped_centres": (centres - self._origin) @ self.for_rows,
            "mapped_exact_at": (exact_at - self.anchor) @ self.for_queries,
        }
        return {name: frame.numpy() for name, frame in frames.items()}


def _aligned(array: np.ndarray) -> np.ndarray:
    copy = aligned_empty(array.shape, array.dtype)
    copy[:] = array
    return copy


def _split_outliers(sample: Tensor) -> tuple[Tensor, Tensor, float]:
    """The others, the outliers, and the distance that parts them."""
    middle = sample_of(sample, 256).median(0).values
    distances = np.concatenate([norms_of((part - middle).numpy()) for part in sample.split(1024)])
    reach = _FAR * float(np.quantile(distances, 0.75, method="lower"))
    is_far = torch.from_numpy(distances > reach)
    return sample[~is_far] if is_far.any() else sample, sample[is_far], reach


def _clipped(residuals: Tensor) -> Tensor:
    """So that a few long ones do not decide the maps."""
    norms = residuals.norm(dim=1, keepdim=True)
    most = 3 * norms.quantile(0.9)
    return residuals * (most / norms).clamp(max=1).nan_to_num(1) if most > 0 else residuals
