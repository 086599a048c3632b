"""Kernels that compute every product of a convolution."""

import math
from typing import Any

import torch
from torch import Tensor

from alsh._ambient import uses_onednn
from alsh.inference.static import steps
from alsh.inference.static.kernel_names import Kernel
from alsh.inference.static.kernels.kind import KernelKind
from alsh.inference.static.ops import Conv, Shape, Window
from alsh.inference.static.packing import (
    Packed,
    floats,
    in_panels,
    lanes,
    padded,
    usual_panel,
)


class DirectKind(KernelKind):
    """Any convolution, as a matrix product of patches with panels of filters."""

    pads = False

    def proposals(self, conv: Conv) -> list[Kernel]:
        return [Kernel("direct")]

    def pools(self, conv: Conv, window: Window) -> bool:
        return True

    def pack(self, kernel: Kernel, conv: Conv) -> Packed:
        groups, weight = _merged_groups(conv.groups, conv.weight)
        panel = usual_panel(conv.filters // groups)
        rows, bias = in_panels(weight, conv.bias, panel, groups)
        return Packed(kernel, floats(rows), bias, panel, groups)

    def step(self, packed: Packed, conv: Conv, **common: Any) -> steps.Convolution:
        return steps.Direct(panel=packed.panel, groups=packed.groups, **common)

    def work(self, kernel: Kernel, conv: Conv, x: Shape, density: float) -> float:
        vectors = conv.groups * math.ceil(conv.filters / conv.groups / 16)
        depth = math.prod(conv.weight.shape[1:])
        return 1.1 * max(conv.unpooled(x).pixels, 2) * (depth + 3) * vectors


class DepthwiseKind(KernelKind):
    """A convolution in which each filter reads one channel."""

    adds = False

    def can_run(self, kernel: Kernel, conv: Conv) -> bool:
        return conv.groups == conv.channels == conv.filters

    def proposals(self, conv: Conv) -> list[Kernel]:
        return [Kernel("depthwise")]

    def pack(self, kernel: Kernel, conv: Conv) -> Packed:
        taps = padded(conv.weight.flatten(1), 0, 16).T  # (kh * kw, M)
        return Packed(kernel, floats(taps), floats(padded(conv.bias, 0, 16)))

    def step(self, packed: Packed, conv: Conv, **common: Any) -> steps.Convolution:
        return steps.Depthwise(**common)

    def work(self, kernel: Kernel, conv: Conv, x: Shape, density: float) -> float:
        taps = math.prod(conv.window.size)
        return 1.5 * conv.unpooled(x).pixels * taps * math.ceil(conv.filters / 16)


class OneDnnKind(KernelKind):
    """PyTorch's own convolution. It has no estimate, and is timed for every large layer."""

    adds = activates = False

    def can_run(self, kernel: Kernel, conv: Conv) -> bool:
        return uses_onednn() and conv.window.before == conv.window.after

    def pack(self, kernel: Kernel, conv: Conv) -> Packed:
        return Packed(kernel, floats(conv.weight), floats(conv.bias))

    def step(self, packed: Packed, conv: Conv, **common: Any) -> steps.Convolution:
        return steps.OneDnn(groups=conv.groups, **common)


def _merged_groups(groups: int, weight: Tensor) -> tuple[int, Tensor]:
    """Groups that are narrower than a vector share one, with zero weights between them."""
    filters = len(weight) // groups
    merged = max(n for n in range(1, max(1, lanes() // filters) + 1) if groups % n == 0)
    if merged == 1 or not weight.isfinite().all():
        return groups, weight
    own = torch.eye(merged, dtype=weight.dtype, device=weight.device)[:, None, :, None, None, None]
    blocks = weight.reshape(-1, merged, filters, 1, *weight.shape[1:]) * own
    return groups // merged, blocks.flatten(0, 2).flatten(1, 2)
