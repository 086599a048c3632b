"""Planned steps, ready to run: stretches of native steps, with any calls of oneDNN between them."""

import threading
import time

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from alsh import _extension
from alsh.inference.static import onednn_int8
from alsh.inference.static.ops import Floats
from alsh.inference.static.packing import aligned
from alsh.inference.static.steps import OneDnn, OneDnnInt8, Step, allocate
from alsh.inference.static.views import View

Seconds = NDArray[np.float64]


_MOST_KEPT = (
    2**24
)  # floats, or 64 MB. A call that needs more takes long enough to pay for new pages.


class _Arena(threading.local):
    """The memory between steps: one for each calling thread, shared by all models."""

    def __init__(self) -> None:
        self.memory = aligned(1)

    def reserve(self, count: int) -> Floats:
        if count > _MOST_KEPT:
            return aligned(count)
        if len(self.memory) < count:
            self.memory = aligned(count)
        return self.memory


_arena = _Arena()


class Program:
    """Steps with their places in memory, checked and handed to the native code."""

    def __init__(self, steps: list[Step]) -> None:
        self.arena_size = allocate(steps)
        self.stretches: list[tuple[slice, _Native | _OneDnn]] = []
        first = 0
        for i, step in enumerate([*steps, None]):
            if step is None or isinstance(step, OneDnn):
                if first < i:
                    self.stretches.append((slice(first, i), _Native(steps[first:i])))
                if step is not None:
                    self.stretches.append((slice(i, i + 1), _OneDnn(step)))
                first = i + 1

    def run(self, buffers: list[Floats], seconds: Seconds | None = None) -> None:
        """`buffers` are the inputs and then the outputs. `seconds` gains each step's time."""
        buffers = [_arena.reserve(self.arena_size), *buffers]
        for span, stretch in self.stretches:
            stretch.run(buffers, None if seconds is None else seconds[span])


class _Native:
    def __init__(self, steps: list[Step]) -> None:
        self.compiled = _extension.native.compile(steps=[step.native for step in steps])

    def run(self, buffers: list[Floats], seconds: Seconds | None) -> None:
        _extension.call("run", program=self.compiled, buffers=buffers, seconds=seconds)


class _OneDnn:
    def __init__(self, step: OneDnn) -> None:
        self.step, window, x = step, step.window, step.input.shape
        weight, bias = torch.from_numpy(step.weights), torch.from_numpy(step.bias)
        shape = (step.output.shape.channels, -1, *window.size)
        if isinstance(step, OneDnnInt8):
            weight, scales = weight.view(torch.int8).view(shape), torch.from_numpy(step.scales)
            self.convolve = onednn_int8.prepared(weight, scales, bias, window, x)
        else:
            geometry = (window.before, window.stride, window.dilation, step.groups)
            weight = torch.ops.mkldnn._reorder_convolution_weight(
                weight.view(shape), *geometry, (x.images, x.channels, x.height, x.width)
            )
            self.convolve = lambda given: torch.ops.mkldnn._convolution_pointwise(
                given, weight, bias, *geometry, "none", [], ""
            )

    def run(self, buffers: list[Floats], seconds: Seconds | None) -> None:
        start = time.perf_counter()
        x = _tensor(self.step.input, buffers).contiguous(memory_format=torch.channels_last)
        _tensor(self.step.output, buffers).copy_(self.convolve(x))
        if seconds is not None:
            seconds += time.perf_counter() - start


def _tensor(view: View, buffers: list[Floats]) -> Tensor:
    memory = torch.from_numpy(buffers[view.storage.buffer])
    memory = memory.view(torch.uint8) if view.is_bytes else memory
    return memory.as_strided(view.shape[:4], view.strides, view.start).permute(0, 3, 1, 2)
