"""CIFAR-10 and CIFAR-100 in the publisher's Python and binary versions."""

from collections.abc import Iterator
from functools import partial

import numpy as np
from numpy.typing import NDArray

from alsh.experiments.data.images import Found, ImageSet, Split, joined, labelled
from alsh.experiments.data.inert_pickle import read_dictionary
from alsh.experiments.data.sources import Entry
from alsh.experiments.errors import UserError

_PIXELS = 3 * 32 * 32
_FILES = {10: [*(f"data_batch_{i}" for i in range(1, 6)), "test_batch"], 100: ["train", "test"]}


def find_cifar(where: str, entries: list[Entry]) -> Iterator[Found]:
    by_name = {entry.name: entry for entry in entries}
    for classes, stems in _FILES.items():
        for suffix in ("", ".bin"):
            names = [stem + suffix for stem in stems]
            if any(name in by_name for name in names):
                yield Found(
                    f"cifar{classes}", where, partial(_load, where, by_name, names, classes)
                )


def _load(where: str, by_name: dict[str, Entry], names: list[str], classes: int) -> ImageSet:
    for name in names:
        if name not in by_name:
            raise UserError(f"{where} looks like CIFAR-{classes}, but {name} is missing")
    binary = names[0].endswith(".bin")
    read = _read_binary if binary else _read_python
    in_order = sorted(names, key=lambda name: by_name[name].position)
    splits = {name: read(by_name[name], classes) for name in in_order}
    *train, test = (splits[name] for name in names)
    longest = max(map(len, train))
    for name in names[:-1]:
        if len(splits[name]) != longest:
            raise UserError(
                f"{by_name[name]} is truncated: it has {len(splits[name])} images, and another "
                f"batch has {longest}"
            )
    layout = "binary version" if binary else "Python version"
    return ImageSet(f"cifar{classes}", layout, classes, joined(train), test)


def _read_binary(entry: Entry, classes: int) -> Split:
    content, label_bytes = entry.read(), 1 if classes == 10 else 2  # coarse, then fine
    record = label_bytes + _PIXELS
    if len(content) % record:
        raise UserError(
            f"{entry} is truncated or is not CIFAR-{classes}: its {len(content)} bytes are not "
            f"a whole number of {record}-byte records"
        )
    rows = np.frombuffer(content, np.uint8).reshape(-1, record)
    return labelled(entry, _as_images(rows[:, label_bytes:]), rows[:, label_bytes - 1], classes)


def _read_python(entry: Entry, classes: int) -> Split:
    key = "labels" if classes == 10 else "fine_labels"
    try:
        batch = read_dictionary(entry.read())
        data, labels = batch.get("data"), np.asarray(batch.get(key))
    except ValueError as error:
        raise UserError(f"cannot read {entry} as a CIFAR batch: {error}") from error
    if not isinstance(data, np.ndarray) or data.dtype != np.uint8 or data.shape[1:] != (_PIXELS,):
        raise UserError(f"{entry} has no `data` array with {_PIXELS} bytes per image")
    if key not in batch:
        raise UserError(f"{entry} has no labels: the key `{key}` is missing")
    return labelled(entry, _as_images(data), labels, classes)


def _as_images(rows: NDArray[np.uint8]) -> NDArray[np.uint8]:
    return rows.reshape(-1, 3, 32, 32).transpose(0, 2, 3, 1)
