"""A file from `alsh.save`, for `alsh predict` and `alsh inspect`."""

import zipfile
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

import alsh.runtime
from alsh.acceleration import old_files
from alsh.experiments.data.decoding import decode_image
from alsh.experiments.data.sources import Entry
from alsh.experiments.errors import UserError
from alsh.runtime import container
from alsh.runtime.kernel_names import Kernel
from alsh.runtime.stored import MAX_MEMORY, Stored, consistent
from alsh.runtime.watching import unwatched

_SHOWN_CLASSES = 20


def is_model_file(path: Path) -> bool:
    """Whether any release's `alsh.save` wrote it, going by its first bytes."""
    try:
        if container.is_ours(path) or not (path.is_file() and zipfile.is_zipfile(path)):
            return container.is_ours(path)
        with zipfile.ZipFile(path) as archive, archive.open(archive.infolist()[0]) as first:
            return first.name.endswith("/data.pkl") and container.KIND.encode() in first.read(64)
    except (OSError, ValueError, IndexError, RuntimeError, zipfile.BadZipFile):
        return False  # whoever reads it as something else says what is wrong


class FileClassifier:
    """Names the class of an image file as a device would: with alsh.runtime."""

    def __init__(self, path: Path, device: str) -> None:
        if device not in ("auto", "cpu"):
            raise UserError(f"a file from alsh.save runs on the CPU, not with --device {device}")
        with _for_the_user(), unwatched():  # a blank frame counts the classes
            self.model = alsh.runtime.load(path, torch.get_num_threads())
            if (preprocessing := self.model.preprocessing) is None:
                raise UserError(
                    f"{path} does not say how its images are prepared. Write it with `alsh "
                    "accelerate`, or pass preprocessing= to alsh.save."
                )
            self.is_grey = len(preprocessing.mean) == 1
            (size,) = self.model.inputs.values()
            count = len(
                self.model.probabilities(np.zeros(preprocessing.size or size[2:], np.uint8))
            )
        self.classes = self.model.classes or list(map(str, range(count)))

    def predict(self, entry: Entry) -> Tensor:
        """Probabilities, (1, classes)."""
        frame = decode_image(entry.raw(), entry, None, self.is_grey)
        with _for_the_user(f"{entry}: "):
            return torch.from_numpy(self.model.probabilities(frame))[None]


def inspect_model(path: Path) -> dict[str, Any]:
    """What the file holds. Reading it checks it."""
    with _for_the_user():
        content = container.content_of(path, mapped=True)
        if container.is_ours(path):
            facts, arrays = container.read(content, str(path))
            stored = Stored.read(facts, arrays, str(path), MAX_MEMORY)
        else:
            facts, stored = old_files.read(content.tobytes(), str(path))[0], old_files.NO_PROGRAMS
        with consistent(str(path)):
            return {"kind": container.KIND, "bytes": len(content)} | _described(stored, facts)


def _described(stored: Stored, facts: dict[str, Any]) -> dict[str, Any]:
    wiring, classes, report = stored.wiring, stored.classes or [], facts.get("report")
    kinds = Counter(Kernel.named(name).kind for name in facts.get("kernels", {}).values())
    found = {
        "needs": "NumPy"
        if wiring
        else f"PyTorch and the model's class, because {stored.not_whole}",
        "made for": facts.get("form", []),
        "inputs": [f"{name} {size}" for name, size in wiring.inputs.items()] if wiring else [],
        "kernels": [f"{count} {kind}" for kind, count in kinds.most_common()],
        "classes": len(classes),
        "labels": classes[:_SHOWN_CLASSES],
        "preprocessing": stored.preprocessing and asdict(stored.preprocessing),
    }
    if report:
        found["agreement"] = report["agreement"]
        found["milliseconds where it was made"] = round(1e3 * report["seconds"], 3)
    return found


@contextmanager
def _for_the_user(prefix: str = "") -> Iterator[None]:
    try:
        yield
    except (ValueError, RuntimeError, MemoryError, OSError) as error:
        raise UserError(f"{prefix}{error}") from error
