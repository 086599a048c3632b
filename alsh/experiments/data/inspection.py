"""`alsh inspect`: what a path holds, read in full."""

import hashlib
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from alsh.experiments.data.load import NothingFound, read_images
from alsh.experiments.data.mnist import is_idx
from alsh.experiments.data.sources import file_entry, is_archive, listing
from alsh.experiments.data.tabular import load_tabular
from alsh.experiments.errors import UserError


def inspect_path(
    path: Path, test: Path | None, task: str, label: str | None, ignore: Sequence[str] = ()
) -> dict[str, Any]:
    name = file_entry(path).name
    if is_idx(name) or name.endswith((".bin", ".parquet")) or "_batch" in name.partition(".")[0]:
        if path.is_file() and not name.endswith(".csv"):
            raise UserError(f"{path} is one file of a data set; name its folder, {path.parent}")
    if path.is_dir() or is_archive(path.name):
        try:
            return _describe_images(path)
        except NothingFound:
            with listing(path) as entries:
                if len(entries) != 1:
                    raise
    column = int(label) if label is not None and label.lstrip("-").isdigit() else label
    data = load_tabular(path, test, task, column, ignore)
    arrays = (data.train.features, data.train.targets, data.test.features, data.test.targets)
    return {
        "kind": "classification table" if data.class_names else "regression table",
        "layout": data.layout,
        "train": len(data.train),
        "test": len(data.test),
        "classes": len(data.class_names or []),
        "features": data.train.features.shape[1],
        "labels": (data.class_names or [])[:20],
        "digest": hashlib.sha256(b"".join(array.tobytes() for array in arrays)).hexdigest()[:16],
        "notes": data.notes,
    }


def _describe_images(path: Path) -> dict[str, Any]:
    data = read_images(path, None, 32)
    return {
        "kind": data.kind,
        "layout": data.layout,
        "train": len(data.train),
        **({} if data.validation is None else {"validation": len(data.validation)}),
        "test": len(data.test),
        "classes": data.classes,
        "labels": data.class_names[:20],
        "shape": list(data.train.images.shape[1:]),
        "digest": data.digest,
        "notes": data.notes,
    }
