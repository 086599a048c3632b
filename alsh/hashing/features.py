"""Random features whose inner products estimate a kernel."""

import math

import torch
from torch import Tensor, nn

from alsh._base.checks import check_real
from alsh.graph.known import own_layer
from alsh.hashing.projections import make_projection


@own_layer
class GaussianFeatures(nn.Module):
    """For exp(-|x - y|^2 / (2 sigma^2)): the cosine and sine of each of `count` projections."""

    def __init__(
        self,
        features: int,
        count: int,
        *,
        sigma: float,
        projection: str = "gaussian",
        seed: int = 0,
    ) -> None:
        super().__init__()
        check_real("sigma", sigma, 0)
        self.sigma = sigma
        self.projection = make_projection(projection, features, count, seed)

    def forward(self, x: Tensor) -> Tensor:
        phase = self.projection(x) / self.sigma
        return torch.cat([phase.cos(), phase.sin()], -1) / math.sqrt(phase.shape[-1])


@own_layer
class AngularFeatures(nn.Module):
    """For 1 - angle / pi: the signs of `count` projections, and one constant."""

    def __init__(
        self, features: int, count: int, *, projection: str = "gaussian", seed: int = 0
    ) -> None:
        super().__init__()
        self.projection = make_projection(projection, features, count, seed)

    def forward(self, x: Tensor) -> Tensor:
        projected = self.projection(x)
        signs = (2 * (projected >= 0).to(x.dtype) - 1) / math.sqrt(2 * projected.shape[-1])
        return nn.functional.pad(signs, (0, 1), value=math.sqrt(0.5))
