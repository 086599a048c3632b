"""The module that stands in a graph for one stretch of fused operations."""

import copy
from collections import defaultdict
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from alsh.graph.known import own_layer
from alsh.inference.static.kernels import pack, plainest
from alsh.inference.static.ops import Conv, Floats, Op, PatchConv, Shape, shapes_of
from alsh.inference.static.packing import Packed, aligned, in_one_array
from alsh.inference.static.planning import Planner
from alsh.inference.static.program import Program

_SLICE_FLOATS = 2**17  # a batch runs in slices whose largest value stays in the cache
_MOST_PLANS = 16

Layouts = tuple[tuple[torch.Size, bool], ...]  # each input's size, and whether it is channels-last


@dataclass(frozen=True)
class _Slice:
    """`starts` has a place in each input and output."""

    program: Program
    owners: list[str]
    starts: list[int]


@own_layer
class Region(nn.Module):
    """Runs a stretch of a graph as a native program.

    Takes and returns ordinary tensors. Plans are made for each new shape, and kept.
    """

    def __init__(self, ops: list[Op], inputs: list[str], outputs: list[str]) -> None:
        super().__init__()
        self.ops, self.inputs, self.outputs = ops, inputs, outputs
        self.packed: dict[str, Packed] = {}  # by the convolution's output
        # The weights are arrays. This lets callers ask `next(model.parameters())` for the device.
        self.marker = nn.Parameter(torch.empty(0, dtype=torch.float32, device="cpu"), False)
        self.training = False
        self._plans: dict[Layouts, tuple[list[Shape], list[_Slice]]] = {}
        self.use_plainest()

    @property
    def convolutions(self) -> list[Conv]:
        """Its linear layers too."""
        return [op for op in self.ops if isinstance(op, Conv)]

    def use(self, packed: dict[str, Packed]) -> None:
        """Give some convolutions other kernels, by their outputs' names."""
        self.packed.update(packed)
        self._plans.clear()

    def use_plainest(self) -> None:
        """Give every convolution the kernel that rounds as PyTorch does."""
        self.use({conv.output: pack(conv, plainest(conv)) for conv in self.convolutions})

    def settle(self) -> None:
        """Ends the choice of kernels, and frees the unpacked weights."""
        self._plans.clear()
        for conv in self.convolutions:
            conv.weight = conv.weight.to("meta")
        in_one_array(list(self.packed.values()))

    def forward(self, *inputs: Tensor) -> tuple[Tensor, ...]:
        return self.run(inputs)

    def run(
        self, inputs: tuple[Tensor, ...], seconds: defaultdict[str, float] | None = None
    ) -> tuple[Tensor, ...]:
        """`seconds` gains the time of each operation, by its output."""
        arrays, layouts = zip(*map(_flat, inputs), strict=True)
        shapes, slices = self._plans.get(layouts) or self._plan(layouts)
        outputs = [aligned(shape.images * shape.per_image) for shape in shapes]
        for part in slices:
            buffers = [a[start:] for a, start in zip((*arrays, *outputs), part.starts, strict=True)]
            times = None if seconds is None else np.zeros(len(part.owners))
            part.program.run(buffers, times)
            if seconds is not None and times is not None:
                for owner, elapsed in zip(part.owners, times.tolist(), strict=True):
                    seconds[owner] += elapsed
        return tuple(map(_tensor, outputs, shapes))

    def shapes(self, sizes: list[torch.Size]) -> dict[str, Shape]:
        """The shape of every value, for inputs of these sizes."""
        return shapes_of(self.ops, dict(zip(self.inputs, map(Shape.of, sizes), strict=True)))

    def slice_images(self, shapes: dict[str, Shape]) -> int:
        """How many images to run at once, so that their values stay in the cache."""
        unpooled = [conv.unpooled(shapes[conv.inputs[0]]) for conv in self.convolutions]
        largest = max(x.per_image for x in (*shapes.values(), *unpooled))
        weights = sum(conv.weight.numel() for conv in self.convolutions)  # read once for each slice
        return max(1, max(_SLICE_FLOATS, weights // 16) // largest)

    def convolution_inputs(self, inputs: tuple[Tensor, ...]) -> dict[str, Tensor]:
        """By name: what each convolution reads, the keys of those that hash, and the outputs."""
        read = {conv.inputs[0] for conv in self.convolutions}
        read |= {op.inputs[1] for op in self.ops if isinstance(op, PatchConv)}
        watched = copy.copy(self)
        watched.outputs = sorted(read - {*self.inputs} | {*self.outputs})
        values = (*inputs, *watched.run(inputs))
        return dict(zip((*self.inputs, *watched.outputs), values, strict=True))

    def _plan(self, layouts: Layouts) -> tuple[list[Shape], list[_Slice]]:
        shapes = self.shapes([size for size, _ in layouts])
        ends = [shapes[name] for name in (*self.inputs, *self.outputs)]
        images = max(shape.images for shape in ends) * all(shape.images for shape in ends)
        broadcasts = any(shape.images != images for shape in ends)
        step = max(1, images) if broadcasts else self.slice_images(shapes)
        programs: dict[int, tuple[Program, list[str]]] = {}
        slices = []
        for first in range(0, images, step):
            count = min(step, images - first)
            if count not in programs:
                inputs = {
                    name: (shapes[name]._replace(images=min(count, size[0])), last)
                    for name, (size, last) in zip(self.inputs, layouts, strict=True)
                }
                planner = Planner(self.ops, self.packed, inputs, self.outputs)
                programs[count] = Program(planner.steps), planner.owners
            slices.append(_Slice(*programs[count], [first * shape.per_image for shape in ends]))
        plan = ends[len(self.inputs) :], slices
        if len(self._plans) >= _MOST_PLANS:
            self._plans.clear()
        self._plans[layouts] = plan
        return plan

    def extra_repr(self) -> str:
        return "\n".join(f"{op.name}: {self.packed[op.output].kernel}" for op in self.convolutions)

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"_plans": {}}

    def __copy__(self) -> "Region":
        twin = Region.__new__(Region)
        vars(twin).update(self.__getstate__(), packed=dict(self.packed))
        return twin

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        in_one_array(list(self.packed.values()))


def density(x: Tensor) -> float:
    """The share of the values that are not zero."""
    return int((x != 0).sum()) / max(1, x.numel())


def _flat(x: Tensor) -> tuple[Floats, tuple[torch.Size, bool]]:
    if x.dtype != torch.float32 or not x.is_cpu:
        raise ValueError(
            f"this model was optimized for float32 on the CPU, not {x.dtype} on {x.device}"
        )
    array = x.numpy(force=True)
    last = array.transpose(0, 2, 3, 1) if array.ndim == 4 else array
    if array.flags.c_contiguous and not last.flags.c_contiguous:
        return array.ravel(), (x.shape, False)
    return last.ravel(), (x.shape, True)


def _tensor(flat: Floats, shape: Shape) -> Tensor:
    array = (
        flat.reshape(shape.size) if shape.flat else flat.reshape(shape[:4]).transpose(0, 3, 1, 2)
    )
    return torch.from_numpy(array)
