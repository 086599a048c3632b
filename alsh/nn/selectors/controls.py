"""A control that changes its filters as often as a hash does, but blindly."""

import zlib

import numpy as np
import torch
from torch import Tensor, nn

from alsh._base.checks import check_real
from alsh.graph.known import own_layer
from alsh.nn.compact import Compact
from alsh.nn.selectors.base import Selector, budget


@own_layer
class Redrawn(Selector):
    """A random set of filters, drawn again for each batch.

    In training the draw comes from PyTorch's generator, as dropout's does. In evaluation a counter
    would make a model's answer depend on its past, so the draw is seeded by which of the first
    image's values are large. The same batch then gives the same set, and any other an unrelated one.
    """

    seed: Tensor

    def __init__(self, *, keep: float = 0.5) -> None:
        super().__init__()
        check_real("keep", keep, 0, 1, "(]")
        self.keep = keep

    def attach(self, conv: nn.Conv2d, seed: int) -> None:
        self.register_buffer("seed", torch.tensor(seed % 2**63))

    def forward(self, conv: nn.Conv2d, x: Compact) -> Tensor:
        if self.training:
            order = torch.randperm(conv.out_channels, device="cpu")
        else:
            first = x.expand()[0].flatten().float()
            # Coarse, so that another kernel's last digits seldom change it.
            pattern = zlib.crc32(first.topk(min(4, len(first))).indices.cpu().numpy().tobytes())
            generator = np.random.default_rng([int(self.seed), pattern])
            order = torch.from_numpy(generator.permutation(conv.out_channels))
        return order[: budget(self.keep, conv.out_channels)].sort().values[None].to(x.data.device)
