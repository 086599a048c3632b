"""Selectors to compare with: three fixed sets, and the true top filters of each image."""

import numpy as np
import torch
from torch import Tensor, nn

from alsh._base.checks import check_real
from alsh.graph.known import own_layer
from alsh.nn.compact import Compact
from alsh.nn.geometry import output_size
from alsh.nn.selectors.base import Selector, budget
from alsh.nn.selectors.fitted import FittedSelector


@own_layer
class _ChosenOnce(Selector):
    ranking: Tensor

    def __init__(self, *, keep: float = 0.5) -> None:
        super().__init__()
        check_real("keep", keep, 0, 1, "(]")
        self.keep = keep

    @property
    def chooses_by_input(self) -> bool:
        return type(self).forward is not _ChosenOnce.forward

    def fixed_scores(self, conv: nn.Conv2d) -> tuple[Tensor, int]:
        return -self.ranking.argsort(), budget(self.keep, conv.out_channels)

    def forward(self, conv: nn.Conv2d, x: Compact) -> Tensor:
        return self.ranking[: budget(self.keep, conv.out_channels)].sort().values[None]


@own_layer
class L1(_ChosenOnce):
    """The filters with the largest L1 norms when the layer was made."""

    def attach(self, conv: nn.Conv2d, seed: int) -> None:
        norms = conv.weight.detach().flatten(1).float().norm(p=1, dim=1)
        self.register_buffer("ranking", norms.argsort(descending=True, stable=True))


@own_layer
class Random(_ChosenOnce):
    """One random set of filters."""

    def attach(self, conv: nn.Conv2d, seed: int) -> None:
        order = np.random.default_rng(seed).permutation(conv.out_channels)
        self.register_buffer("ranking", torch.from_numpy(order))


@own_layer
class Fixed(FittedSelector):
    """The filters with the largest RMS response over the calibration data."""

    typical: Tensor

    def attach(self, conv: nn.Conv2d, seed: int) -> None:
        super().attach(conv, seed)
        self.register_buffer("typical", torch.zeros(conv.out_channels))

    @property
    def chooses_by_input(self) -> bool:
        return type(self).scores is not Fixed.scores

    def fit(self, features: Tensor, responses: Tensor) -> None:
        self.typical.copy_(responses.square().mean(0).sqrt())

    def scores(self, conv: nn.Conv2d, x: Compact) -> Tensor:
        return self.typical[None]


@own_layer
class Oracle(FittedSelector):
    """Each image's true top responses. It runs every filter to find them, so it saves nothing.

    Without calibration, all gains are 1.
    """

    per_image = True

    def require_fitted(self) -> None:
        pass

    def scores(self, conv: nn.Conv2d, x: Compact) -> Tensor:
        return self.responses(conv, x)

    def macs(self, conv: nn.Conv2d, x: Compact) -> int:
        rows, columns = output_size(conv, *x.data.shape[2:])
        return len(x.data) * rows * columns * conv.weight.numel()
