"""Images in one folder per class, with or without train and test folders above those."""

import math
import os
import tempfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np
from numpy.typing import NDArray
from tqdm import tqdm

from alsh.experiments.data.decoding import SUFFIXES, decode_image, opened
from alsh.experiments.data.images import Found, ImageSet, Split, held_out
from alsh.experiments.data.sources import Entry
from alsh.experiments.errors import UserError

IN_MEMORY = 2**29  # bytes; a larger split is decoded into a file and streamed from there
_TRAIN, _TEST = ("train", "training"), ("test", "testing", "val", "valid", "validation")
_CIFAR10 = "airplane automobile bird cat deer dog frog horse ship truck".split()  # noqa: SIM905

Classes = dict[str, list[Entry]]


def find_folders(entries: list[Entry], side: int) -> Iterator[Found]:
    images = [entry for entry in entries if entry.path.suffix.lower() in SUFFIXES]
    # A `train` with folders inside is a split; one with only images is a class of vehicles.
    split_roots = {
        entry.path.parts[:i]
        for entry in images
        for i, part in enumerate(entry.path.parts[:-2])
        if i and part.lower() in _TRAIN
    }
    by_root: dict[tuple[str, ...], dict[str, Classes]] = {}
    for entry in images:
        parts = entry.path.parts
        at = next((i for i in range(len(parts) - 1) if parts[:i] in split_roots), None)
        if at is not None:
            root, split = parts[:at], parts[at].lower()
            name = parts[at + 1] if at + 2 < len(parts) else ""
        elif len(parts) > 2:
            root, split, name = parts[:-2], "train", parts[-2]
        else:
            continue  # a picture beside the class folders
        by_root.setdefault(root, {}).setdefault(split, {}).setdefault(name, []).append(entry)
    for root, splits in by_root.items():
        train = next(splits[name] for name in _TRAIN if name in splits)
        where, kind = "/".join(root), _kind("/".join(root), sorted(train))
        if all(name.lower() in _TRAIN + _TEST for name in train):
            train = {"": next(iter(train.values()))}  # splits with no class folders inside
        yield Found(kind, where, partial(_load, kind, where, train, splits, side), True)


def _kind(root: str, names: list[str]) -> str:
    if names == _CIFAR10:
        return "cifar10"
    if len(names) == 100 and names[:2] == ["apple", "aquarium_fish"]:
        return "cifar100"
    return "mnist" if names == list("0123456789") and "mnist" in root.lower() else "folder"


def _load(kind: str, root: str, train: Classes, splits: dict[str, Classes], side: int) -> ImageSet:
    test_name = next((name for name in _TEST if name in splits), None)
    test = splits[test_name] if test_name else {}
    for classes in (train, test):
        if "" in classes:
            raise UserError(f"{classes[''][0]} has no label: it is not inside a class folder")
    names = sorted(train)
    if len(names) < 2:
        raise UserError(f"{root} needs at least two class folders with images to train on")
    if test and set(test) != set(train):
        odd = ", ".join(sorted(set(test) ^ set(train))[:5])
        raise UserError(f"{root}: the train and {test_name} folders have different classes ({odd})")
    files = [
        (entry, i)
        for split in (train, test)
        for i, n in enumerate(names)
        for entry in split.get(n, [])
    ]
    labels = np.array([label for _, label in files], np.int64)
    count = sum(map(len, train.values()))
    rows = (np.arange(count), np.arange(count, len(files))) if test else held_out(labels)
    if len(rows[1]) == 0:
        raise UserError(f"{root} has no test folder, and too few images to hold any out")
    notes = [] if test else ["no test folder: a fixed random fifth of each class is held out"]
    if test_name and not test_name.startswith("test"):
        notes.append(f"{test_name} serves as the test split")
    entries = [entry for entry, _ in files]
    shape = _stored_shape(entries, side)
    made = [Split(_decode_all([entries[i] for i in part], shape), labels[part]) for part in rows]
    return ImageSet(kind, "class folders", len(names), made[0], made[1], notes)


def _stored_shape(entries: list[Entry], side: int) -> tuple[int, int, int]:
    """Small square images of one size stay as they are; all others become RGB of `side` pixels."""
    forms = set()
    for entry in sorted(entries, key=lambda entry: entry.position):
        with opened(entry.raw(), entry) as image:
            forms.add((*image.size, 1 if image.mode == "L" else 3))
        width, height, _ = next(iter(forms))
        if len({form[:2] for form in forms}) > 1 or width != height or width > side:
            return side, side, 3
    return max(forms)


def _decode_all(entries: list[Entry], shape: tuple[int, int, int]) -> NDArray[np.uint8]:
    images = _allocate((len(entries), *shape))
    order = sorted(range(len(entries)), key=lambda i: entries[i].position)
    for i in tqdm(order, "Reading images", unit="image", disable=None, delay=2, leave=False):
        images[i] = decode_image(entries[i].raw(), entries[i], shape[0], shape[2] == 1)
    return images


def _allocate(shape: tuple[int, ...]) -> NDArray[np.uint8]:
    size = math.prod(shape)
    if size <= IN_MEMORY:
        return np.empty(shape, np.uint8)
    # Not the temporary folder, which is often in memory itself.
    cache = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "alsh"
    try:
        cache.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryFile(dir=cache) as file:
            if hasattr(os, "posix_fallocate"):  # a full disk fails now, not as a crash later
                os.posix_fallocate(file.fileno(), 0, size)
            return np.memmap(file, np.uint8, "w+", shape=shape)
    except OSError as error:
        raise UserError(
            f"cannot keep {size / 2**30:.1f} GiB of decoded images in {cache}: {error.strerror}. "
            "Set XDG_CACHE_HOME to a folder with room."
        ) from error
