"""Labelled images as every reader returns them."""

import hashlib
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike, NDArray

from alsh.experiments.data.class_names import BY_KIND
from alsh.experiments.data.sources import Entry
from alsh.experiments.errors import UserError

Classes = dict[str, list[Entry]]  # image files by the name of their class
Shape = tuple[int, int, int]  # height, width, channels


@dataclass(frozen=True)
class Split:
    """The images and labels of one part of a data set."""

    images: NDArray[np.uint8]  # (N, H, W, C); may be a memory map
    labels: NDArray[np.int64]

    def __len__(self) -> int:
        return len(self.labels)


@dataclass(frozen=True)
class ImageSet:
    """A whole data set: its training and test splits, and its classes."""

    kind: str
    layout: str
    classes: int
    train: Split
    test: Split
    notes: list[str] = field(default_factory=list)
    folder_names: list[str] | None = None
    validation: Split | None = None  # a folder of its own, beside those of the other two

    @property
    def class_names(self) -> list[str]:
        return self.folder_names or BY_KIND[self.kind]

    @cached_property
    def digest(self) -> str:
        """Identifies the content, whichever files it came from and whatever its classes are called."""
        return digest_of((split, np.arange(len(split))) for split in (self.train, self.test))


@dataclass(frozen=True)
class Found:
    """A data set that was recognised by its file names and has not been read yet."""

    kind: str
    where: str
    load: Callable[[], ImageSet]
    class_folders: tuple[Classes, Classes] | None = None  # train, and test or none
    notes: list[str] = field(default_factory=list)

    @property
    def in_class_folders(self) -> bool:
        return self.class_folders is not None


def digest_of(parts: Iterable[tuple[Split, NDArray[np.int64]]]) -> str:
    """Of the given rows of each split."""
    digest = hashlib.sha256()
    for split, rows in parts:
        shape = (len(rows), *split.images.shape[1:])
        digest.update(repr(shape).encode() + split.labels[rows].tobytes())
        for start in range(0, len(rows), 256):
            digest.update(split.images[rows[start : start + 256]].tobytes())
    return digest.hexdigest()[:16]


def labelled(source: object, images: NDArray[np.uint8], labels: ArrayLike, classes: int) -> Split:
    """A split whose labels are checked; errors name `source`."""
    values = np.asarray(labels)
    if len(images) == 0:
        raise UserError(f"{source} holds no images")
    if values.shape != (len(images),):
        raise UserError(f"{source} has {values.size} labels for {len(images)} images")
    wrong = np.flatnonzero(~np.isin(values, np.arange(classes)))
    if len(wrong):
        raise UserError(
            f"{source}: image {wrong[0] + 1} has the label {values[wrong[0]]}, "
            f"and labels run from 0 to {classes - 1}"
        )
    return Split(np.ascontiguousarray(images), values.astype(np.int64))


def joined(splits: list[Split]) -> Split:
    return Split(
        np.concatenate([split.images for split in splits]),
        np.concatenate([split.labels for split in splits]),
    )


def held_out(labels: NDArray[np.int64]) -> tuple[NDArray[np.int64], NDArray[np.int64]]:
    """Training and test rows for data with no test split: a fixed, random fifth of each class."""
    order = np.random.default_rng(0).permutation(len(labels))
    is_test = np.zeros(len(labels), bool)
    for label in np.unique(labels):
        is_test[order[labels[order] == label][1::5]] = True
    return np.flatnonzero(~is_test), np.flatnonzero(is_test)
