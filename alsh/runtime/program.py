"""A program: operations with their packed weights. It is made whole, and never changed."""

import math
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from alsh.runtime.ops import Conv, Floats, Op, Shape, shapes_of
from alsh.runtime.packed import Packed, aligned
from alsh.runtime.planning import Planner
from alsh.runtime.schedule import Outside, Schedule, Threads
from alsh.runtime.watching import unwatched as unwatched

_SLICE_FLOATS = 2**17  # a batch runs in slices whose largest value stays in the cache
_MOST_PLANS = 16

Layouts = tuple[tuple[tuple[int, ...], bool], ...]  # each input's size, and if it is channels-last


class _Slice(NamedTuple):
    """`starts` has a place in each input and output."""

    schedule: Schedule
    owners: list[str]
    starts: list[int]


@dataclass(frozen=True, eq=False)
class Program:
    """Takes and gives arrays in PyTorch's order of axes. Each new shape gets a plan, which is kept."""

    ops: list[Op]
    inputs: list[str]
    outputs: list[str]
    packed: Mapping[str, Packed]  # by the convolution's output
    outside: Outside | None = None
    most_bytes: float = math.inf  # of the values that one image needs, for a program from a file
    _plans: dict[Layouts, tuple[list[Shape], list[_Slice]]] = field(
        default_factory=dict, init=False, repr=False
    )
    _warned: set[str] = field(default_factory=set, init=False, repr=False)

    @property
    def convolutions(self) -> list[Conv]:
        """Its linear layers too."""
        return [op for op in self.ops if isinstance(op, Conv)]

    def run(
        self,
        inputs: Sequence[Floats],
        threads: Threads,
        seconds: defaultdict[str, float] | None = None,
    ) -> list[Floats]:
        """`seconds` gains the time of each operation, by its output."""
        arrays, layouts = zip(*map(_flat, inputs), strict=True)
        shapes, slices = self._plans.get(layouts) or self.plan(layouts)
        outputs = [aligned(shape.images * shape.per_image) for shape in shapes]
        for part in slices:
            buffers = [a[start:] for a, start in zip((*arrays, *outputs), part.starts, strict=True)]
            times = None if seconds is None else np.zeros(len(part.owners))
            if (tallies := part.schedule.run(buffers, threads, times)) is not None:
                part.schedule.watches.check(tallies, self._warned)
            if seconds is not None and times is not None:
                for owner, elapsed in zip(part.owners, times.tolist(), strict=True):
                    seconds[owner] += elapsed
        return list(map(_shaped, outputs, shapes))

    def shapes(self, sizes: Sequence[tuple[int, ...]]) -> dict[str, Shape]:
        """The shape of every value, for inputs of these sizes."""
        return shapes_of(self.ops, dict(zip(self.inputs, map(Shape.of, sizes), strict=True)))

    def slice_images(self, shapes: dict[str, Shape]) -> int:
        """How many images to run at once, so that their values stay in the cache."""
        convolutions = self.convolutions
        unpooled = [conv.unpooled(shapes[conv.inputs[0]]) for conv in convolutions]
        largest = max(x.per_image for x in (*shapes.values(), *unpooled))
        weights = sum(math.prod(conv.weight.shape) for conv in convolutions)  # read for each slice
        only_rows = all(conv.linear for conv in convolutions)  # each row uses a weight only once
        return max(1, max(_SLICE_FLOATS, weights // (2 if only_rows else 16)) // largest)

    def plan(self, layouts: Layouts) -> tuple[list[Shape], list[_Slice]]:
        """The outputs' shapes, and the checked steps for each slice of such a call."""
        shapes = self.shapes([size for size, _ in layouts])
        ends = [shapes[name] for name in (*self.inputs, *self.outputs)]
        images = max(shape.images for shape in ends) * all(shape.images for shape in ends)
        broadcasts = any(shape.images != images for shape in ends)
        step = max(1, images) if broadcasts else self.slice_images(shapes)
        schedules: dict[int, tuple[Schedule, list[str]]] = {}
        slices = []
        for first in range(0, images, step):
            count = min(step, images - first)
            if count not in schedules:
                inputs = {
                    name: (shapes[name]._replace(images=min(count, size[0])), last)
                    for name, (size, last) in zip(self.inputs, layouts, strict=True)
                }
                planner = Planner(self.ops, self.packed, inputs, self.outputs)
                schedules[count] = Schedule(planner.steps, self.outside), planner.owners
                self._check_memory(schedules[count][0].arena_size / count, ends)
            slices.append(_Slice(*schedules[count], [first * shape.per_image for shape in ends]))
        plan = ends[len(self.inputs) :], slices
        if len(self._plans) >= _MOST_PLANS:
            self._plans.clear()
        self._plans[layouts] = plan
        return plan

    def _check_memory(self, between: float, ends: list[Shape]) -> None:
        needed = 4 * (between + sum(shape.per_image for shape in ends[len(self.inputs) :]))
        if needed > self.most_bytes:
            raise MemoryError(
                f"an image of this size needs {needed:,.0f} bytes, and the model was loaded with "
                f"max_memory={self.most_bytes:,.0f}"
            )

    def __getstate__(self) -> dict[str, Any]:
        return vars(replace(self))  # which has no plans


def _flat(array: Floats) -> tuple[Floats, tuple[tuple[int, ...], bool]]:
    last = array.transpose(0, 2, 3, 1) if array.ndim == 4 else array
    if array.flags.c_contiguous and not last.flags.c_contiguous:
        return array.ravel(), (array.shape, False)
    return last.ravel(), (array.shape, True)


def _shaped(flat: Floats, shape: Shape) -> Floats:
    return flat.reshape(shape.size) if shape.flat else flat.reshape(shape[:4]).transpose(0, 3, 1, 2)
