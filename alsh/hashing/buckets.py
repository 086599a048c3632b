"""Groups vectors by k-means, so that a search can leave most of the groups out."""

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional as F

from alsh._base import extension
from alsh._base.ambient import uses_onednn

_SAMPLES_EACH = (6, 10, 20)  # for each centroid, round by round
ROWS_AT_ONCE = 1024


def products(vectors: Tensor, rows: Tensor, bias: Tensor | None = None) -> Tensor:
    """`F.linear`, through oneDNN where that pays: on AMD's CPUs it is twice as fast as MKL."""
    if len(vectors) >= 64 and uses_onednn() and hasattr(torch.ops.mkldnn, "_linear_pointwise"):
        return torch.ops.mkldnn._linear_pointwise(vectors, rows, bias, "none", [], "")
    return F.linear(vectors, rows, bias)


def fit_centroids(vectors: Tensor, count: int, sphere_centre: Tensor | None = None) -> Tensor:
    """With `sphere_centre`, the centroids stay at a distance of 1 from it, as the vectors are.

    Otherwise the centroid of a loose group lies near the centre, and so near every vector.
    """
    rng = np.random.default_rng(1)
    centroids = vectors[torch.from_numpy(rng.permutation(len(vectors))[:count])]
    for each in _SAMPLES_EACH:
        sums, sizes = torch.zeros_like(centroids), centroids.new_zeros(len(centroids), 1)
        drawn = torch.from_numpy(rng.permutation(len(vectors))[: count * each])
        for some in drawn.split(ROWS_AT_ONCE):
            nearest = nearest_centroids(part := vectors.index_select(0, some), centroids)
            sums.index_add_(0, nearest, part)
            sizes[:, 0] += nearest.bincount(minlength=len(centroids))
        centroids = torch.where(sizes > 0, sums / sizes, centroids)
        if sphere_centre is not None:
            centroids = F.normalize(centroids - sphere_centre) + sphere_centre
    return centroids


def nearest_centroids(vectors: Tensor, centroids: Tensor) -> Tensor:
    bias = -centroids.square().sum(1) / 2
    return torch.cat([_argmax(products(x, centroids, bias)) for x in vectors.split(ROWS_AT_ONCE)])


def two_buckets(vectors: Tensor, centroids: Tensor, apart: Tensor) -> np.ndarray:
    """Each vector's nearest centroid, and a second one for the queries that the first one misses.

    `apart` is `half_squared_distances(centroids)`. csrc/hashing/encode.hpp has the rule.
    """
    closeness = products(vectors, centroids, -centroids.square().sum(1) / 2)
    given = {"vectors": vectors, "centroids": centroids, "apart": apart, "closeness": closeness}
    homes = np.empty((len(vectors), 2), np.int32)
    extension.call("two_buckets", homes=homes, **{name: x.numpy() for name, x in given.items()})
    return homes


def half_squared_distances(centroids: Tensor) -> Tensor:
    halves = centroids.square().sum(1) / 2
    return halves[:, None] - products(centroids, centroids, -halves)


def _argmax(values: Tensor) -> Tensor:
    return torch.from_numpy(values.numpy().argmax(1))  # several times as fast as PyTorch's
