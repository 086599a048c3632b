"""The differentiable model that a Representer Sketch estimates."""

import numpy as np
import torch
from torch import Tensor, nn

from alsh._base.checks import check_int, check_real
from alsh._base.versioning import stamp_version
from alsh.graph.known import own_layer
from alsh.hashing.blocks import gaussian
from alsh.hashing.families import L2Hash


@own_layer
class KernelModel(nn.Module):
    """A weighted sum of kernels around learned points.

    f(q) = bias + the sum over j of weights[j] * p(|A q + offset - points[j]|) ** bits.

    p is the L2 hash's collision probability. Everything but `bits` (K) and `width` is learned.
    """

    def __init__(
        self,
        features: int,
        outputs: int,
        *,
        points: int,
        dimension: int,
        bits: int,
        width: float,
        seed: int = 0,
    ) -> None:
        super().__init__()
        sizes = {
            "features": features,
            "outputs": outputs,
            "points": points,
            "dimension": dimension,
            "bits": bits,
        }
        for name, value in sizes.items():
            check_int(name, value, 1)
        check_real("width", width, 0)
        rng = np.random.default_rng([seed, 3])
        self.bits, self.width = bits, width
        self.projection = nn.Parameter(
            gaussian(rng, dimension, features) / (features * dimension) ** 0.5
        )
        self.offset = nn.Parameter(torch.zeros(dimension))
        self.points = nn.Parameter(gaussian(rng, points, dimension) / dimension**0.5)
        self.weights = nn.Parameter(gaussian(rng, points, outputs) * 0.01)
        self.bias = nn.Parameter(torch.zeros(outputs))
        stamp_version(self)

    def forward(self, x: Tensor) -> Tensor:
        distances = torch.cdist(x @ self.projection.T + self.offset, self.points)
        return (
            L2Hash.collision_probability(distances, self.width) ** self.bits @ self.weights
            + self.bias
        )
