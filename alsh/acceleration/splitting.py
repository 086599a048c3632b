"""Shuffles the user's images into three parts: to fit, to tune, and to hold out."""

from itertools import groupby
from typing import NamedTuple

import torch
from torch import Tensor, nn

from alsh.graph.calls import signature_of
from alsh.graph.loaders import Batches, read_batches

_BATCH = 16
_FITTING_SHARE, _TUNING_SHARE = 0.3, 0.15
# More would cost time and add little. The rest is held out, where each image tightens the bound.
_MOST_FITTING_PIXELS, _MOST_FITTING, _MOST_TUNING = 160 * 224 * 224, 2048, 192


class Split(NamedTuple):
    """The three parts, each as a list of batches."""

    fitting: list[Tensor]
    tuning: list[Tensor]
    held_out: list[Tensor]


def split_images(model: nn.Module, batches: Batches, seed: int) -> Split:
    """Loaders are often sorted by class, so no part is a stretch of one."""
    images: list[Tensor] = []
    for call in read_batches(batches, signature_of(model.forward), "batches"):
        x, *others = call.tensors()
        if others or x.dim() != 4:
            raise ValueError("accelerate takes a model whose only input is one batch of images")
        if not x.isfinite().all():
            raise ValueError("batches holds NaN or infinite values")
        images += [one.to("cpu", torch.float32, copy=True) for one in x]
    if not images:
        raise ValueError("batches is empty; give some images. An iterator can be read only once.")
    order = torch.randperm(len(images), generator=torch.Generator().manual_seed(seed)).tolist()
    images = [images[i] for i in order]
    most = min(_MOST_FITTING, max(_BATCH, _MOST_FITTING_PIXELS // images[0][0].numel()))
    fitting = max(1, min(most, round(_FITTING_SHARE * len(images))))
    tuning = min(_MOST_TUNING, round(_TUNING_SHARE * len(images)))
    return Split(_take(images, fitting), _take(images, tuning), _take(images, len(images)))


def count(batches: list[Tensor]) -> int:
    """How many images the batches hold."""
    return sum(map(len, batches))


def _take(images: list[Tensor], number: int) -> list[Tensor]:
    """Removes them from the list as it goes, so that they are in memory once."""
    taken = sorted((images.pop() for _ in range(min(number, len(images)))), key=Tensor.size)
    batches = []
    while taken:
        alike = list(next(groupby(taken[:_BATCH], Tensor.size))[1])
        batches.append(torch.stack(alike).contiguous(memory_format=torch.channels_last))
        del taken[: len(alike)]
    return batches
