"""Runs the steps of a program that are calls of oneDNN, through PyTorch."""

import time

import torch
from torch import Tensor

from alsh.inference.static import onednn_int8
from alsh.runtime.ops import Floats
from alsh.runtime.schedule import Seconds
from alsh.runtime.steps import OneDnn, OneDnnInt8
from alsh.runtime.views import View


class OneDnnCall:
    """One step, with its weights in oneDNN's own layout."""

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

    def __call__(self, buffers: list[Floats], seconds: Seconds | None) -> None:
        start = time.perf_counter()
        x = _tensor(self.step.input, buffers).contiguous(memory_format=torch.channels_last)
        _tensor(self.step.output, buffers).copy_(self.convolve(x))
        if seconds is not None:
            seconds += time.perf_counter() - start


def _tensor(view: View, buffers: list[Floats]) -> Tensor:
    memory = torch.from_numpy(buffers[view.storage.buffer])
    memory = memory.view(torch.uint8) if view.is_bytes else memory
    return memory.as_strided(view.shape[:4], view.strides, view.start).permute(0, 3, 1, 2)
