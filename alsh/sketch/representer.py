"""A finished sketch: a projection, a seed and counters."""

import zlib
from pathlib import Path

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from alsh._checks import check_choice
from alsh._versioning import load_versioned, save_versioned
from alsh.graph.known import own_layer
from alsh.hashing.families import L2Hash
from alsh.sketch.race import slots

TASKS = ("binary", "multiclass", "regression")


@own_layer
class RepresenterSketch(nn.Module):
    """Projects an input, hashes it with sparse ternary rows, and averages one counter per row."""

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
        return F.embedding_bag(self.slots(x), self.counters.flatten(0, 1), mode="mean")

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
