"""Splits, augmentation and normalisation: from stored images to a model's input."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor
from torch.nn import functional as F

from alsh._base.ambient import CPU
from alsh.experiments.data.augmentation import (
    random_boxes,
    random_flips,
    random_shifts,
    resized_crops,
)
from alsh.experiments.data.images import ImageSet, Split, digest_of
from alsh.experiments.errors import UserError

_ENOUGH_OF_A_CLASS, _MOST_RAISED = 20, 0.2  # a small share is raised to 20 images, or a fifth
_MEAN, _DEVIATION = (0.485, 0.456, 0.406), (0.229, 0.224, 0.225)  # section 5.2


@dataclass(frozen=True)
class Preprocessing:
    """Turns stored images into a model's input.

    224 pixels means the thesis's crops; smaller sizes shift by up to `shift` pixels.
    """

    size: int
    channels: int
    flip: bool
    shift: int
    grey: tuple[float, float] = (0.1307, 0.3081)  # the mean and deviation for one channel

    def __call__(
        self, images: NDArray[np.uint8], augment: bool, device: torch.device = CPU
    ) -> Tensor:
        x = torch.from_numpy(images).permute(0, 3, 1, 2)
        if augment and self.size == 224:
            x = resized_crops(x.to(device), random_boxes(len(x), *x.shape[2:]), self.size)
        else:  # moving bytes costs a quarter of moving floats
            x = self._fit(x).to(device)
            x = random_shifts(x, self.shift) if augment and self.shift else x
        x = random_flips(x) if augment and self.flip else x
        x = x.contiguous(memory_format=torch.channels_last).to(torch.float32, copy=True).div_(255)
        if self.channels == 1:
            x = (x.mean(1, keepdim=True) - self.grey[0]) / self.grey[1]
            return x.contiguous(memory_format=torch.channels_last)
        pixels = x.permute(0, 2, 3, 1).expand(-1, -1, -1, 3).contiguous()
        # With the constants repeated along a row, PyTorch's loops are long enough for vectors.
        mean, deviation = (x.new_tensor(c).repeat(x.shape[3], 1) for c in (_MEAN, _DEVIATION))
        return pixels.sub_(mean).div_(deviation).permute(0, 3, 1, 2)

    def _fit(self, x: Tensor) -> Tensor:
        if self.size == 224:
            from torchvision.transforms import v2

            return v2.CenterCrop(self.size)(v2.Resize((256, 256))(x))
        if x.shape[2:] == (self.size, self.size):
            return x
        if x.shape[2:] == (28, 28) and self.size == 32:
            return F.pad(x, (2, 2, 2, 2))
        return F.interpolate(x, (self.size, self.size), mode="bilinear", antialias=True)


@dataclass(frozen=True)
class Examples:
    """Some rows of a split, in a fixed order."""

    split: Split
    rows: NDArray[np.int64]
    preprocessing: Preprocessing

    def __len__(self) -> int:
        return len(self.rows)

    def head(self, count: int | None) -> "Examples":
        return replace(self, rows=self.rows[:count])

    def take(
        self, positions: NDArray[np.int64], augment: bool = False, device: torch.device = CPU
    ) -> tuple[Tensor, Tensor]:
        rows = self.rows[positions]
        x = self.preprocessing(self.split.images[rows], augment, device)
        return x, torch.from_numpy(self.split.labels[rows]).to(device)

    def batches(self, size: int) -> Iterator[tuple[Tensor, Tensor]]:
        for start in range(0, len(self), size):
            yield self.take(np.arange(start, min(start + size, len(self))))


@dataclass(frozen=True)
class Task:
    """A data set's training, validation and test examples, as one model takes them."""

    train: Examples
    validation: Examples
    test: Examples
    classes: int
    digest: str
    class_names: list[str]
    held_out: str | None = None  # how the validation images were chosen, if not as a plain share


def shuffled(split: Split, preprocessing: Preprocessing) -> Examples:
    """In a fixed random order, for tests too.

    Files are often sorted by label, and a batch of one class would flatter the selectors that
    choose for a whole batch.
    """
    return Examples(split, np.random.default_rng(0).permutation(len(split)), preprocessing)


def make_task(
    data: ImageSet,
    preprocessing: Preprocessing,
    validation_share: float,
    limit: int | None,
    own_images: bool = False,
) -> Task:
    """Hold out validation rows from the training split; `limit` caps each part's size.

    A user's `own_images` may be few. Those are validated on their own folder for that, or else on
    enough of each class.
    """
    train, held_out = shuffled(data.train, preprocessing), None
    is_held = np.arange(len(train)) < math.ceil(validation_share * len(train))
    if own_images and validation_share:
        is_held = _by_class(data.train.labels[train.rows], validation_share)
        held_out = "by class"
    validation = replace(train, rows=train.rows[is_held])
    if own_images and data.validation is not None:
        validation, is_held = shuffled(data.validation, preprocessing), np.zeros(len(train), bool)
        held_out = f"folder {digest_of([(data.validation, np.arange(len(validation)))])}"
    if is_held.all():
        raise UserError(f"data.validation={validation_share} leaves no images to train on")
    return Task(
        train=replace(train, rows=train.rows[~is_held]).head(limit),
        validation=validation.head(limit),
        test=shuffled(data.test, preprocessing).head(limit),
        classes=data.classes,
        digest=data.digest,
        class_names=data.class_names,
        held_out=held_out,
    )


def _by_class(labels: NDArray[np.int64], share: float) -> NDArray[np.bool_]:
    is_held = np.zeros(len(labels), bool)
    for label in np.unique(labels):
        places = np.flatnonzero(labels == label)
        wanted = max(share * len(places), min(_ENOUGH_OF_A_CLASS, _MOST_RAISED * len(places)))
        is_held[places[: min(math.ceil(wanted), len(places) - 1)]] = True
    return is_held
