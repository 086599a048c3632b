"""CIFAR-10, CIFAR-100 and MNIST as Hugging Face parquet."""

import re
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np

from alsh.experiments.data.decoding import decode_image
from alsh.experiments.data.images import Found, ImageSet, Split, joined, labelled
from alsh.experiments.data.sources import Entry
from alsh.experiments.errors import UserError

# Image column, label column, classes and image shape.
_SCHEMAS = {
    "cifar100": ("img", "fine_label", 100, (32, 32, 3)),
    "cifar10": ("img", "label", 10, (32, 32, 3)),
    "mnist": ("image", "label", 10, (28, 28, 1)),
}


def find_parquet(where: str, entries: list[Entry]) -> Iterator[Found]:
    shards: dict[str, list[Entry]] = {}
    for entry in entries:
        if match := re.fullmatch(r"(?:.*[-_])?(train|test)([-_].*)?\.parquet", entry.name):
            shards.setdefault(match[1], []).append(entry)
    if shards:
        columns = _read_table(shards.get("train", shards.get("test", []))[0]).column_names
        for kind, (image, label, _, _) in _SCHEMAS.items():
            if image in columns and label in columns:
                yield Found(kind, where, partial(_load, where, kind, shards))
                return


def _load(where: str, kind: str, shards: dict[str, list[Entry]]) -> ImageSet:
    def split(name: str) -> Split:
        if name not in shards:
            raise UserError(f"{where} has no {name} parquet file")
        match = re.search(r"-of-(\d+)", shards[name][0].name)
        if match and int(match[1]) != len(shards[name]):
            raise UserError(
                f"{where} has {len(shards[name])} of {int(match[1])} {name} parquet files"
            )
        return joined([_read_shard(entry, kind) for entry in shards[name]])

    return ImageSet(kind, "Hugging Face parquet", _SCHEMAS[kind][2], split("train"), split("test"))


def _read_table(entry: Entry) -> Any:
    import pyarrow
    import pyarrow.parquet

    try:
        return pyarrow.parquet.ParquetFile(pyarrow.BufferReader(entry.raw())).read(
            use_threads=False
        )
    except (pyarrow.ArrowException, OSError) as error:
        raise UserError(f"{entry} is truncated or is not parquet: {error}") from error


def _read_shard(entry: Entry, kind: str) -> Split:
    image_column, label_column, classes, shape = _SCHEMAS[kind]
    table = _read_table(entry)
    for column, what in ((image_column, "images"), (label_column, "labels")):
        if column not in table.column_names:
            raise UserError(f"{entry} has no {what}: the column `{column}` is missing")
    images = []
    for row, cell in enumerate(table[image_column].to_pylist(), start=1):
        content, source = (
            cell.get("bytes") if isinstance(cell, dict) else cell,
            f"row {row} of {entry}",
        )
        images.append(
            decode_image(
                content if isinstance(content, bytes) else b"", source, None, shape[2] == 1
            )
        )
        if images[-1].shape != shape:
            raise UserError(
                f"{source} is an image of shape {images[-1].shape}, which is not {kind}"
            )
    return labelled(entry, np.array(images), table[label_column].to_pylist(), classes)
