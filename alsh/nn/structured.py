"""Layers made of structured projections."""

import math

import torch
from torch import Tensor, nn

from alsh._base.checks import check_choice
from alsh._base.versioning import stamp_version
from alsh.graph.known import own_layer
from alsh.hashing.projections import make_projection

_PIPELINES = {"short": "{}", "extended": "{}-d2hd1", "kac": "{}-kac"}


@own_layer
class HashingLayer(nn.Module):
    """The signs, -1 or +1, of a fixed random projection.

    With P a circulant or Toeplitz `matrix`, the pipelines are short (P D), extended (P D2 H D1),
    kac (P D2 M, M being Kac's walk) and random (a Gaussian matrix alone). A sign has no gradient,
    so the layers before it learn only with `straight_through`, which uses that of a clipped line.
    """

    chooses_by_input = True

    def __init__(
        self,
        in_features: int,
        out_features: int,
        pipeline: str = "extended",
        matrix: str = "circulant",
        *,
        straight_through: bool = False,
        seed: int = 0,
    ) -> None:
        super().__init__()
        check_choice("pipeline", pipeline, (*_PIPELINES, "random"))
        check_choice("matrix", matrix, ("circulant", "skew-circulant", "toeplitz", "hankel"))
        name = _PIPELINES.get(pipeline, "gaussian").format(matrix)
        self.projection = make_projection(name, in_features, out_features, seed)
        self.straight_through = straight_through
        stamp_version(self)

    def forward(self, x: Tensor) -> Tensor:
        projected = self.projection(x if self.straight_through else x.detach())
        signs = 2 * (projected >= 0).to(x.dtype) - 1
        if not self.straight_through:
            return signs
        line = (projected / x.norm(dim=-1, keepdim=True).clamp(min=1e-12)).clamp(-1, 1)
        return signs + (line - line.detach())


@own_layer
class StructuredLinear(nn.Module):
    """A linear layer whose matrix is a projection with trainable parameters: O(n) of them."""

    def __init__(
        self,
        in_features: int,
        out_features: int,
        bias: bool = True,
        *,
        projection: str = "hd3hd2hd1",
        seed: int = 0,
    ) -> None:
        super().__init__()
        self.in_features, self.out_features = in_features, out_features
        self.projection = make_projection(projection, in_features, out_features, seed)
        self.scale = 1 / math.sqrt(in_features)
        for block in self.projection.modules():
            for name, values in list(block.named_buffers(recurse=False)):
                if values.is_floating_point():
                    delattr(block, name)
                    block.register_parameter(name, nn.Parameter(values))
        self.bias = nn.Parameter(torch.zeros(out_features)) if bias else None
        stamp_version(self)

    def forward(self, x: Tensor) -> Tensor:
        out = self.projection(x) * self.scale
        return out if self.bias is None else out + self.bias
