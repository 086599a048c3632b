"""Planned steps, ready to run: stretches of native steps, with any calls of oneDNN between them."""

import threading
import time
from itertools import groupby

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from alsh import _extension
from alsh.inference.engine.ops import Floats
from alsh.inference.engine.packing import aligned
from alsh.inference.engine.steps import Step, View, allocate

Seconds = NDArray[np.float64]


class _Arena(threading.local):
    """One for each calling thread, shared by all models: fresh pages are slow."""

    memory = aligned(1)

    def reserve(self, count: int) -> Floats:
        if len(self.memory) < count or "memory" not in vars(self):
            self.memory = aligned(count)
        return self.memory


_arena = _Arena()


class Program:
    def __init__(self, steps: list[Step]) -> None:
        self.arena_size = allocate(steps)
        self.stretches: list[tuple[slice, _Native | _OneDnn]] = []
        for foreign, group in groupby(range(len(steps)), lambda i: steps[i].kind == "onednn"):
            places = list(group)
            if foreign:
                self.stretches += [(slice(i, i + 1), _OneDnn(steps[i])) for i in places]
            else:
                span = slice(places[0], places[-1] + 1)
                self.stretches.append((span, _Native(steps[span])))

    def run(self, buffers: list[Floats], seconds: Seconds | None = None) -> None:
        """`buffers` are the inputs and then the outputs. `seconds` gains each step's time."""
        buffers = [_arena.reserve(self.arena_size), *buffers]
        for span, stretch in self.stretches:
            stretch.run(buffers, None if seconds is None else seconds[span])


class _Native:
    def __init__(self, steps: list[Step]) -> None:
        self.compiled = _extension.native.compile([step.native for step in steps])

    def run(self, buffers: list[Floats], seconds: Seconds | None) -> None:
        _extension.call("run", self.compiled, buffers, seconds)


class _OneDnn:
    def __init__(self, step: Step) -> None:
        self.step, window, x = step, step.window, step.input.shape
        self.geometry = (window.before, window.stride, window.dilation, step.groups)
        weight = torch.from_numpy(step.weights).view(step.output.shape.channels, -1, *window.size)
        self.weight = torch.ops.mkldnn._reorder_convolution_weight(
            weight, *self.geometry, (x.images, x.channels, x.height, x.width)
        )
        self.bias = torch.from_numpy(step.bias)

    def run(self, buffers: list[Floats], seconds: Seconds | None) -> None:
        start = time.perf_counter()
        x = _tensor(self.step.input, buffers).contiguous(memory_format=torch.channels_last)
        out = torch.ops.mkldnn._convolution_pointwise(
            x, self.weight, self.bias, *self.geometry, "none", [], ""
        )
        _tensor(self.step.output, buffers).copy_(out)
        if seconds is not None:
            seconds += time.perf_counter() - start


def _tensor(view: View, buffers: list[Floats]) -> Tensor:
    buffer, start, shape, strides = view.native
    return torch.from_numpy(buffers[buffer]).as_strided(shape, strides, start).permute(0, 3, 1, 2)
