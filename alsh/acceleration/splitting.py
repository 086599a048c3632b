"""Shuffles the user's images into three parts: to fit, to tune, and to hold out."""

import random
from collections import defaultdict
from collections.abc import Hashable, Iterable
from itertools import groupby
from typing import NamedTuple

import torch
from torch import Tensor, nn

from alsh.acceleration.copies import copy_groups
from alsh.graph.calls import signature_of
from alsh.graph.loaders import Batches, read_batches

Groups = Iterable[Hashable]  # for each image, the clip, patient or the like that it comes from

_BATCH, _MOST_COLOURS = 16, 4
_FITTING_SHARE, _TUNING_SHARE = 0.3, 0.15
# More would cost time and add little. The rest is held out, where each image tightens the bound.
_MOST_FITTING_PIXELS, _MOST_FITTING, _MOST_TUNING = 160 * 224 * 224, 2048, 192


class Split(NamedTuple):
    """The three parts, each as a list of batches."""

    fitting: list[Tensor]
    tuning: list[Tensor]
    held_out: list[Tensor]


def split_images(model: nn.Module, batches: Batches, seed: int) -> Split:
    """Reads the images, and shuffles one of each group of copies into the three parts."""
    return split_distinct(read_images(model, batches), seed)


def read_images(model: nn.Module, batches: Batches) -> list[Tensor]:
    """Each image by itself, on the CPU: in float32, or as the uint8 frame that the model takes."""
    images: list[Tensor] = []
    for call in read_batches(batches, signature_of(model.forward), "batches", model):
        x, *others = call.tensors()
        if others or x.dim() != 4:
            raise ValueError("accelerate takes a model whose only input is one batch of images")
        if not x.isfinite().all():
            raise ValueError("batches holds NaN or infinite values")
        dtype = torch.float32 if x.is_floating_point() else x.dtype
        images += [one.to("cpu", dtype, copy=True) for one in x]
    if not images:
        raise ValueError("batches is empty; give some images. An iterator can be read only once.")
    return images


def split_distinct(images: list[Tensor], seed: int, groups: Groups | None = None) -> Split:
    """Empties `images`. Loaders are often sorted by class, so no part is a stretch of one."""
    ids = (
        copy_groups(list(map(_planes, images))) if groups is None else _checked(groups, len(images))
    )
    members = defaultdict(list)
    for group, image in zip(ids, images, strict=True):
        members[group].append(image)
    images.clear()
    pick = random.Random(seed)
    images = [pick.choice(members.pop(group)) for group in list(members)]
    order = torch.randperm(len(images), generator=torch.Generator().manual_seed(seed)).tolist()
    images = [images[i] for i in order]
    most = min(_MOST_FITTING, max(_BATCH, _MOST_FITTING_PIXELS // pixels_of(images[0])))
    fitting = max(1, min(most, round(_FITTING_SHARE * len(images))))
    tuning = min(_MOST_TUNING, round(_TUNING_SHARE * len(images)))
    return Split(_take(images, fitting), _take(images, tuning), _take(images, len(images)))


def _checked(groups: Groups, images: int) -> list[Hashable]:
    ids = groups.tolist() if hasattr(groups, "tolist") else list(groups)
    if len(ids) != images:
        raise ValueError(f"groups needs one value for each of the {images} images, not {len(ids)}")
    return ids


def count(batches: list[Tensor]) -> int:
    """How many images the batches hold."""
    return sum(map(len, batches))


def pixels_of(image: Tensor) -> int:
    """Its height times its width."""
    return _planes(image)[0].numel()


def _is_frame(image: Tensor) -> bool:
    """Whether its channels come last, as a camera's do."""
    return image.shape[2] <= _MOST_COLOURS < image.shape[0]


def _planes(image: Tensor) -> Tensor:
    return image.permute(2, 0, 1) if _is_frame(image) else image


def _take(images: list[Tensor], number: int) -> list[Tensor]:
    """Removes them from the list as it goes, so that they are in memory once."""
    taken = sorted((images.pop() for _ in range(min(number, len(images)))), key=Tensor.size)
    batches = []
    while taken:
        alike = list(next(groupby(taken[:_BATCH], Tensor.size))[1])
        layout = torch.contiguous_format if _is_frame(alike[0]) else torch.channels_last
        batches.append(torch.stack(alike).contiguous(memory_format=layout))
        del taken[: len(alike)]
    return batches
