"""Random projections."""

import numpy as np
import torch
from torch import Tensor, nn

from alsh._checks import check_choice

PROJECTIONS = ("gaussian",)


class Projection(nn.Module):
    weight: Tensor

    def __init__(self, weight: Tensor) -> None:
        super().__init__()
        self.register_buffer("weight", weight)

    def forward(self, x: Tensor) -> Tensor:
        return x @ self.weight.T

    def matrix(self) -> Tensor:
        return self.weight

    def explicit(self) -> "Projection":
        return self


def make_projection(name: str, in_features: int, out_features: int, seed: int = 0) -> Projection:
    check_choice("projection", name, PROJECTIONS)
    rng = np.random.default_rng(seed)
    return Projection(torch.from_numpy(rng.standard_normal((out_features, in_features))).float())
