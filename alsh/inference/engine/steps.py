"""The steps of a native program, as csrc/program.hpp defines them, and the memory that they use."""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from alsh.inference.engine.ops import IDENTITY, Activation, Floats, Shape, Window

ARENA = 0  # the buffer that holds every value but the inputs and outputs


@dataclass(eq=False)
class Storage:
    size: int
    buffer: int = ARENA
    start: int = 0


class View(NamedTuple):
    storage: Storage
    shape: Shape
    strides: tuple[int, int, int, int]
    offset: int = 0

    @classmethod
    def new(cls, shape: Shape, buffer: int = ARENA, channels_last: bool = True) -> "View":
        _, height, width, channels, _ = shape
        inner = (width * channels, channels, 1) if channels_last else (width, 1, height * width)
        return cls(
            Storage(shape.images * shape.per_image, buffer), shape, (shape.per_image, *inner)
        )

    def channels(self, first: int, count: int) -> "View":
        shape = self.shape._replace(channels=count)
        return self._replace(shape=shape, offset=self.offset + first * self.strides[3])

    def every(self, down: int, across: int, top: int = 0) -> "View":
        """Every `down`-th row from `top`, and every `across`-th pixel of it."""
        height, width = (
            math.ceil((self.shape.height - top) / down),
            math.ceil(self.shape.width / across),
        )
        images, rows, pixels, channels = self.strides
        return View(
            self.storage,
            self.shape._replace(height=height, width=width),
            (images, rows * down, pixels * across, channels),
            self.offset + top * rows,
        )

    def broadcast_to(self, shape: Shape) -> "View":
        images, rows, pixels = (self.strides[i] * (self.shape[i] == shape[i]) for i in range(3))
        return self._replace(shape=shape, strides=(images, rows, pixels, self.strides[3]))

    @property
    def native(self) -> tuple[Any, ...]:
        return self.storage.buffer, self.storage.start + self.offset, self.shape[:4], self.strides


class Step(NamedTuple):
    kind: str
    input: View
    output: View
    other: View | None = None
    weights: Floats | None = None
    bias: Floats | None = None
    channel_index: NDArray[np.int64] | None = None
    window: Window = Window()
    pool: Window | None = None
    groups: int = 1
    panel: int = 0
    block: int = 0
    activation: Activation = IDENTITY
    multiplies: bool = False
    counts_padding: bool = False
    tables: tuple[Floats, NDArray[np.int16], int] | None = None  # edges, scores, shared

    @property
    def views(self) -> list[View]:
        return [self.input, self.output, *([self.other] if self.other else [])]

    @property
    def native(self) -> tuple[Any, ...]:
        other, pool = self.other and self.other.native, self.pool and self.pool.native
        views = (self.input.native, self.output.native, other)
        return (self.kind, *views, *self[4:7], self.window.native, pool, *self[9:])


def allocate(steps: list[Step]) -> int:
    """Gives each storage its place in the arena, as low as is free, and returns the arena's size."""
    last_use = {view.storage: i for i, step in enumerate(steps) for view in step.views}
    live: list[Storage] = []
    placed: set[Storage] = set()
    for i, step in enumerate(steps):
        storage = step.output.storage
        if storage.buffer == ARENA and storage not in placed:
            if step.other and last_use[step.other.storage] == i and _can_overwrite_other(step):
                storage.start = step.other.storage.start  # its lines are in the cache already
            else:
                storage.start = _lowest_gap(live, storage.size)
            live.append(storage)
            placed.add(storage)
        live = [storage for storage in live if last_use[storage] > i]
    return max((storage.start + storage.size for storage in placed), default=1)


def _can_overwrite_other(step: Step) -> bool:
    assert step.other is not None
    old, new = step.other.storage, step.output.storage
    alike = step.other[1:] == step.output[1:] and old.size == new.size
    return alike and step.tables is None and old.buffer == ARENA and old is not step.input.storage


def _lowest_gap(live: list[Storage], size: int) -> int:
    start = 0
    for storage in sorted(live, key=lambda storage: storage.start):
        if start + size <= storage.start:
            break
        start = math.ceil((storage.start + storage.size) / 16) * 16
    return start
