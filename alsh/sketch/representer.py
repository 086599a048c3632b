"""A finished sketch: a projection, a seed and counters."""

import copy
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional as F

from alsh._base import extension
from alsh._base.checks import check_choice
from alsh._base.prepared import PREPARED, prepared_for
from alsh._base.versioning import load_versioned, save_versioned
from alsh.graph.known import own_layer
from alsh.hashing.families import L2Hash
from alsh.hashing.fused import RowMap, can_call_natively
from alsh.sketch.race import slots

TASKS = ("binary", "multiclass", "regression")


@own_layer
class RepresenterSketch(nn.Module):
    """Projects an input, hashes it with sparse ternary rows, and averages one counter per row."""

    caches = PREPARED
    projection: Tensor  # (dimension, features + 1); the last column is an offset
    counters: Tensor  # (rows, columns, outputs)

    def __init__(
        self, projection: Tensor, counters: Tensor, *, task: str, bits: int, width: float, seed: int
    ) -> None:
        super().__init__()
        check_choice("task", task, TASKS)
        self.task, self.seed = task, seed
        self.register_buffer("projection", projection.detach().clone())
        self.register_buffer("counters", counters.detach().clone())
        rows, columns, _ = counters.shape
        self.family = L2Hash(
            len(projection),
            bits,
            rows,
            width=width,
            buckets=columns,
            projection="achlioptas",
            seed=seed,
        )

    @property
    def size(self) -> int:
        """Stored numbers, which is how the paper counts memory."""
        return self.projection.numel() + self.counters.numel()

    @property
    def flops(self) -> int:
        """The paper's count for one query: projection, ternary hashing and summing."""
        dimension, (rows, _, outputs) = len(self.projection), self.counters.shape
        return (
            2 * dimension * (self.projection.shape[1] - 1)
            + dimension * self.family.bits * rows // 3
            + rows * outputs
        )

    def slots(self, x: Tensor) -> Tensor:
        if x.dim() != 2 or x.shape[1] != self.projection.shape[1] - 1:
            raise ValueError(
                f"expected rows of {self.projection.shape[1] - 1} features, not {tuple(x.shape)}"
            )
        if not x.isfinite().all():
            raise ValueError("the input holds NaN or infinite values")
        projected = F.linear(x.to(self.projection), self.projection[:, :-1], self.projection[:, -1])
        return torch.cat([slots(self.family, part) for part in projected.split(512)])

    def forward(self, x: Tensor) -> Tensor:
        """(n, outputs): one logit for a binary task, one per class, or the regression values."""
        fits = can_call_natively(x) and x.dim() == 2 and x.shape[1] + 1 == self.projection.shape[1]
        if fits and (kernel := self._kernel()):
            out = np.empty((x.shape[0], self.counters.shape[2]), np.float32)
            if kernel(np.ascontiguousarray(x.numpy(force=True)), out, torch.get_num_threads()):
                return torch.from_numpy(out)
        return F.embedding_bag(self.slots(x), self.counters.flatten(0, 1), mode="mean")

    def for_numpy(self) -> Callable[[Any], Any]:
        """A function from arrays of rows to their outputs, on one thread, for the sketch as it is now.

        For a single row, PyTorch's tensors and module call take longer than the sketch does.
        """
        frozen = copy.deepcopy(self).cpu().requires_grad_(False)
        kernel, outputs = extension.native and frozen._kernel(), self.counters.shape[2]
        empty, float32 = np.empty, np.dtype(np.float32)

        def answer(x: Any) -> Any:
            try:
                if kernel and kernel(x, out := empty((len(x), outputs), float32), 1):
                    return out
            except ValueError:  # another type or layout; a wrong shape is explained below
                pass
            return frozen(torch.tensor(np.array(x), dtype=torch.float32, device="cpu")).numpy()

        return answer

    def _kernel(self) -> RowMap | None:
        own: Any = self._buffers
        if len(own) < 2 or any(x.requires_grad for x in own.values()):  # one is being learned
            return None
        family: Any = self._modules["family"]
        tensors = [*own.values(), *family._buffers.values(), *family.projection._buffers.values()]
        return prepared_for(self).get(tensors, self._make_kernel, family.width)

    def _make_kernel(self) -> RowMap | None:
        if not all(x.is_cpu and x.dtype == torch.float32 for x in (self.projection, self.counters)):
            return None
        family = self.family

        def by_row(values: Tensor) -> Any:  # rows go last, and fill whole vectors
            return F.pad(values.movedim(0, -1), (0, -family.tables % 16)).contiguous().numpy()

        planes = family.projection.matrix().sign().unflatten(0, (family.tables, family.bits))
        parts = {
            "projection": self.projection.contiguous().numpy(),
            "counters": self.counters.contiguous().numpy(),
            "planes": by_row(planes),
            "plane_scale": float(family.projection.get_buffer("scale")),
            "width": family.width,
            "offsets": by_row(family.offsets),
            "multipliers": by_row(family.multipliers.double()),
            "salts": by_row(family.salts.double()),
        }
        return extension.call("make_sketch", parts=parts)

    def predict(self, x: Tensor) -> Tensor:
        """Class indices, or values."""
        return decide(self(x), self.task)

    def save(self, path: str | Path) -> None:
        settings = {
            "task": self.task,
            "bits": self.family.bits,
            "width": self.family.width,
            "seed": self.seed,
        }
        tensors = {"projection": self.projection, "counters": self.counters}
        save_versioned(
            path, "RepresenterSketch", {"arguments": settings | tensors, "check": self._check()}
        )

    @classmethod
    def load(cls, path: str | Path) -> "RepresenterSketch":
        saved = load_versioned(path, "RepresenterSketch")
        sketch = cls(**saved["arguments"])
        if sketch._check() != saved["check"]:
            raise ValueError(f"{path}: this NumPy draws other hash functions from the saved seed")
        return sketch

    def _check(self) -> int:
        drawn = [self.family.multipliers, self.family.projection.get_buffer("places").long()]
        return zlib.crc32(
            b"".join(tensor.cpu().numpy().astype("<i8").tobytes() for tensor in drawn)
        )


def decide(outputs: Tensor, task: str) -> Tensor:
    if task == "multiclass":
        return outputs.argmax(1)
    return (outputs[:, 0] > 0).long() if task == "binary" else outputs.squeeze(1)
