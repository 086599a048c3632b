"""Training and scoring for the studies whose models are small and whose data fits in memory."""

import math
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from alsh._base.training import minimise
from alsh.experiments.data.images import ImageSet

Pair = tuple[Tensor, Tensor]
BATCH_SIZE = 128


def as_tensors(data: ImageSet) -> tuple[Pair, Pair]:
    """Training and test images in [0, 1], channels-last, with their labels."""
    train, test = (
        (torch.tensor(split.images).permute(0, 3, 1, 2) / 255, torch.tensor(split.labels))
        for split in (data.train, data.test)
    )
    return train, test


def fit_classifier(
    model: nn.Module, train: Pair, epochs: int, groups: Any = None, **options: Any
) -> nn.Module:
    x, y = train
    model.train()
    steps = epochs * math.ceil(len(x) / BATCH_SIZE)
    minimise(
        groups or model.parameters(),
        lambda rows: F.cross_entropy(model(x[rows]), y[rows]),
        len(x),
        steps=steps,
        batch_size=BATCH_SIZE,
        **options,
    )
    return model.eval()


@torch.no_grad()
def outputs(model: nn.Module, x: Tensor) -> Tensor:
    return torch.cat([model(part) for part in x.split(500)])


def accuracy(model: nn.Module, test: Pair) -> float:
    return 100 * int((outputs(model, test[0]).argmax(1) == test[1]).sum()) / len(test[1])


def parameter_count(model: nn.Module) -> int:
    return sum(parameter.numel() for parameter in model.parameters())
