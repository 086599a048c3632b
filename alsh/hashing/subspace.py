"""The few directions that decide a layer's responses to its recent inputs."""

import numpy as np
import torch
from torch import Tensor, nn

from alsh._base.checks import check_int
from alsh.graph.known import own_layer
from alsh.hashing.blocks import gaussian

_SAMPLES = 256
_ROWS_AT_ONCE = 8192


def push_recent(recent: Tensor, queries: Tensor) -> None:
    """Puts an even spread of the finite queries first in `recent`, whose oldest rows drop out."""
    spread = queries[:: max(1, len(queries) // len(recent))]
    finite = spread[spread.isfinite().all(1)]
    recent.copy_(torch.cat([finite.to(recent), recent])[: len(recent)])


@own_layer
class Subspace(nn.Module):
    """Maps queries and items to `rank` dimensions, and keeps as much of their inner products as it can.

    In many dimensions even a query's best items are nearly orthogonal to it, so they collide little
    more than the rest. Here their angles are small. The maps come from a truncated SVD of the
    recent queries' inner products, with the singular values split evenly between the two sides.
    """

    recent: Tensor  # newest first; isotropic noise stands in until queries arrive
    query_map: Tensor

    def __init__(self, features: int, rank: int, seed: int) -> None:
        super().__init__()
        check_int("rank", rank, 1, min(features, _SAMPLES))
        self.register_buffer(
            "recent", gaussian(np.random.default_rng([seed, 4]), _SAMPLES, features)
        )
        self.register_buffer("query_map", self.recent[:rank].clone())

    def forward(self, queries: Tensor) -> Tensor:
        return queries @ self.query_map.T

    @torch.no_grad()
    def remember(self, queries: Tensor) -> None:
        push_recent(self.recent, queries)

    @torch.no_grad()
    def fit(self, items: Tensor) -> Tensor:
        """Refit to these (n, features) items, and return them in the subspace."""
        rank = len(self.query_map)
        queries, items = self.recent.float(), items.float()
        products = (queries @ part.T for part in items.split(_ROWS_AT_ONCE))
        gram = torch.stack([(part @ part.T).cpu() for part in products]).sum(0)
        energy, left = torch.linalg.eigh(gram.double().nan_to_num(0, 0, 0))
        energy, left = energy[-rank:], left[:, -rank:]
        inverse = torch.where(energy > 1e-6 * energy[-1], energy.rsqrt(), 0)
        embedded = items @ (queries.T @ (left * inverse.sqrt()).to(queries))
        query_map = (embedded * inverse.to(queries)).T @ items

        # Any rotation of the subspace is as good. The one nearest the last fit keeps most codes,
        # so a network in training goes on meeting the neurons that it has adapted to.
        overlap = (queries @ query_map.T).T @ (queries @ self.query_map.float().T)
        u, _, v = torch.linalg.svd(overlap.cpu().double().nan_to_num(0, 0, 0))
        rotation = (u @ v).to(queries)
        self.query_map.copy_(rotation.T @ query_map)
        return (embedded @ rotation).to(self.query_map)
