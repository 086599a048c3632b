"""Kernels that compute every product of a convolution."""

import math

import numpy as np
import torch
from torch import Tensor

from alsh._base.ambient import uses_onednn
from alsh.inference.static.kernels.kind import KernelKind
from alsh.inference.static.packing import (
    Packed,
    Unpacked,
    floats,
    from_panels,
    in_panels,
    lanes,
    padded,
    usual_panel,
)
from alsh.runtime.kernel_names import Kernel
from alsh.runtime.ops import Conv, Shape


class DirectKind(KernelKind):
    """Any convolution, as a matrix product of patches with panels of filters."""

    def proposals(self, conv: Conv) -> list[Kernel]:
        return [Kernel("direct")]

    def pack(self, kernel: Kernel, conv: Conv) -> Packed:
        groups, weight = _merged_groups(conv.groups, conv.weight)
        panel = usual_panel(conv.filters // groups)
        rows, bias = in_panels(weight, conv.bias, panel, groups)
        return Packed(kernel, floats(rows), bias, panel, groups)

    def unpack(self, packed: Packed, conv: Conv) -> Unpacked:
        shape = (-1, *conv.window.size, conv.channels // packed.groups, packed.panel)
        weight, bias = from_panels(packed.weights.reshape(shape), packed, conv.filters)
        merged = conv.groups // packed.groups
        blocks = weight.reshape(packed.groups, merged, -1, merged, *conv.weight.shape[1:])
        return np.moveaxis(blocks.diagonal(0, 1, 3), -1, 1).reshape(conv.weight.shape), bias

    def work(self, kernel: Kernel, conv: Conv, x: Shape, density: float) -> float:
        vectors = conv.groups * math.ceil(conv.filters / conv.groups / 16)
        depth = math.prod(conv.weight.shape[1:])
        return 1.1 * max(conv.unpooled(x).pixels, 2) * (depth + 3) * vectors


class DepthwiseKind(KernelKind):
    """A convolution in which each filter reads one channel."""

    def can_run(self, kernel: Kernel, conv: Conv) -> bool:
        return conv.groups == conv.channels == conv.filters

    def proposals(self, conv: Conv) -> list[Kernel]:
        return [Kernel("depthwise")]

    def pack(self, kernel: Kernel, conv: Conv) -> Packed:
        taps = padded(conv.weight.flatten(1), 0, 16).T  # (kh * kw, M)
        return Packed(kernel, floats(taps), floats(padded(conv.bias, 0, 16)))

    def unpack(self, packed: Packed, conv: Conv) -> Unpacked:
        taps = packed.weights.reshape(math.prod(conv.window.size), -1)[:, : conv.filters]
        return taps.T.reshape(conv.weight.shape), packed.bias[: conv.filters]

    def work(self, kernel: Kernel, conv: Conv, x: Shape, density: float) -> float:
        taps = math.prod(conv.window.size)
        return 1.5 * conv.unpooled(x).pixels * taps * math.ceil(conv.filters / 16)


class OneDnnKind(KernelKind):
    """PyTorch's own convolution. It has no estimate, and is timed for every large layer."""

    def can_run(self, kernel: Kernel, conv: Conv) -> bool:
        return uses_onednn() and conv.window.before == conv.window.after and not conv.window.same

    def pack(self, kernel: Kernel, conv: Conv) -> Packed:
        return Packed(kernel, floats(conv.weight), floats(conv.bias))

    def unpack(self, packed: Packed, conv: Conv) -> Unpacked:
        return packed.weights.reshape(conv.weight.shape), packed.bias

    def without_pytorch(self, kernel: Kernel, conv: Conv) -> Kernel:
        return Kernel("depthwise" if DepthwiseKind().can_run(kernel, conv) else "direct")


def _merged_groups(groups: int, weight: Tensor) -> tuple[int, Tensor]:
    """Groups that are narrower than a vector share one, with zero weights between them."""
    filters = len(weight) // groups
    merged = max(n for n in range(1, max(1, lanes() // filters) + 1) if groups % n == 0)
    if merged == 1 or not weight.isfinite().all():
        return groups, weight
    own = torch.eye(merged, dtype=weight.dtype, device=weight.device)[:, None, :, None, None, None]
    blocks = weight.reshape(-1, merged, filters, 1, *weight.shape[1:]) * own
    return groups // merged, blocks.flatten(0, 2).flatten(1, 2)
