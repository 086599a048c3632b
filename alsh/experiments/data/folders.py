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

from alsh.experiments.data.class_names import CIFAR10, DIGITS
from alsh.experiments.data.decoding import SUFFIXES, UNREAD_SUFFIXES, decode_image, opened
from alsh.experiments.data.images import Classes, Found, ImageSet, Shape, Split, held_out
from alsh.experiments.data.sources import Entry
from alsh.experiments.errors import UserError

IN_MEMORY = 2**29  # bytes; a larger split is decoded into a file and streamed from there
_TRAIN, _VALIDATION = ("train", "training"), ("val", "valid", "validation")
_TEST = ("test", "testing", *_VALIDATION)


def stored_side(size: int) -> int:
    """The side at which photos are kept for a model that takes `size` pixels."""
    return 256 if size > 32 else 32


def find_folders(entries: list[Entry], side: int) -> Iterator[Found]:
    images = [entry for entry in entries if entry.path.suffix.lower() in SUFFIXES]
    unread = [entry for entry in entries if entry.path.suffix.lower() in UNREAD_SUFFIXES]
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
        test_name = next((name for name in _TEST if name in splits), None)
        test = splits[test_name] if test_name else {}
        notes = _unread_note([entry for entry in unread if entry.path.is_relative_to(where)])
        others = {name: splits[name] for name in _TEST if name in splits}
        if unused := [name for name in splits if name and name not in (*_TRAIN, *_TEST)]:
            notes += [f"left out, as no known split: {', '.join(unused)}"]
        load = partial(_load, kind, where, train, others, side, notes)
        yield Found(kind, where, load, (train, test), notes)


def read_classes(classes: Classes, names: list[str], side: int, shape: Shape | None) -> Split:
    """Every image of the classes `names`, labelled by their place in that list."""
    entries = [entry for name in names for entry in classes[name]]
    labels = np.repeat(np.arange(len(names), dtype=np.int64), [len(classes[n]) for n in names])
    return Split(_decode_all(entries, shape or _stored_shape(entries, side)), labels)


def check_labelled(classes: Classes) -> None:
    if "" in classes:
        raise UserError(f"{classes[''][0]} has no label: it is not inside a class folder")


def stored_shape(forms: set[tuple[int, int, str]], side: int) -> Shape:
    """Small square images of one size stay as they are; all others become RGB of `side` pixels.

    `forms` holds each image's width, height and Pillow mode.
    """
    (width, height), *others = {form[:2] for form in forms}
    if others or width != height or width > side:
        return side, side, 3
    return height, width, 1 if all(form[2] == "L" for form in forms) else 3


def _unread_note(unread: list[Entry]) -> list[str]:
    return [
        f"{len(unread)} file(s) such as {first} are left out; convert them to JPEG or PNG"
        for first in unread[:1]
    ]


def _kind(root: str, names: list[str]) -> str:
    if names == CIFAR10:
        return "cifar10"
    if len(names) == 100 and names[:2] == ["apple", "aquarium_fish"]:
        return "cifar100"
    return "mnist" if names == DIGITS and "mnist" in root.lower() else "folder"


def _load(
    kind: str, root: str, train: Classes, others: dict[str, Classes], side: int, notes: list[str]
) -> ImageSet:
    """`others` are the folders beside `train`. The first is the test split."""
    check_labelled(train)
    names = sorted(train)
    if len(names) < 2:
        raise UserError(f"{root} needs at least two class folders with images to train on")
    used = list(others)[:1] + [name for name in list(others)[1:] if name in _VALIDATION][:1]
    for name in used:
        check_labelled(others[name])
        if odd := sorted(set(others[name]) - set(train)):
            raise UserError(f"{root}: {name} has classes that train lacks ({', '.join(odd[:5])})")
    parts = [
        [(entry, label) for label, name in enumerate(names) for entry in split.get(name, [])]
        for split in (train, *(others[name] for name in used))
    ]
    shape = _stored_shape([entry for part in parts[:2] for entry, _ in part], side)
    if not used:
        rows = held_out(np.array([label for _, label in parts[0]], np.int64))
        if len(rows[1]) == 0:
            raise UserError(f"{root} has no test folder, and too few images to hold any out")
        parts = [[parts[0][i] for i in some] for some in rows]
        notes = ["no test folder: a fixed random fifth of each class is held out", *notes]
    elif used[0] in _VALIDATION:
        notes = [*notes, f"{used[0]} serves as the test split"]
    notes = notes + [f"{name} serves as the validation split" for name in used[1:]]
    notes += [f"{name} is left out" for name in others if name not in used]
    made = [
        Split(_decode_all([e for e, _ in part], shape), np.array([i for _, i in part], np.int64))
        for part in parts
    ]
    return ImageSet(kind, "class folders", len(names), made[0], made[1], notes, names, *made[2:])


def _stored_shape(entries: list[Entry], side: int) -> Shape:
    forms = set()
    for entry in sorted(entries, key=lambda entry: entry.position):
        with opened(entry.raw(), entry) as image:
            forms.add((*image.size, image.mode))
        if len({form[:2] for form in forms}) > 1 or max(image.size) > side:
            break  # no later image can change the answer
    return stored_shape(forms, side)


def _decode_all(entries: list[Entry], shape: Shape) -> NDArray[np.uint8]:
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
