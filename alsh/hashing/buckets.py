"""Groups vectors by k-means, so that a search can leave most of the groups out."""

import torch
from torch import Tensor

from alsh.hashing.sign_maps import sample_of

_ROUNDS, _SAMPLES_EACH = 8, 48


def fit_centroids(vectors: Tensor, count: int) -> Tensor:
    sample = sample_of(vectors, count * _SAMPLES_EACH)
    centroids = sample_of(sample, count).clone() if count > 1 else sample.mean(0, keepdim=True)
    for _ in range(_ROUNDS if count > 1 else 0):
        nearest = nearest_centroids(sample, centroids)
        sums = torch.zeros_like(centroids).index_add_(0, nearest, sample)
        sizes = nearest.bincount(minlength=count)[:, None]
        centroids = torch.where(sizes > 0, sums / sizes, centroids)
    return centroids


def nearest_centroids(vectors: Tensor, centroids: Tensor) -> Tensor:
    bias = -centroids.square().sum(1) / 2
    # NumPy's argmax is several times as fast as PyTorch's.
    found = [torch.addmm(bias, part, centroids.T).numpy().argmax(1) for part in vectors.split(512)]
    return torch.cat([torch.from_numpy(part) for part in found])
