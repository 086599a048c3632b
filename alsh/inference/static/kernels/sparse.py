"""Kernels that skip the inputs that are zero, as most are after a ReLU."""

import math
from typing import ClassVar

import numpy as np

from alsh.inference.static.kernels.kind import KernelKind
from alsh.inference.static.packing import (
    Packed,
    Unpacked,
    even_parts,
    floats,
    from_panels,
    in_panels,
    lanes,
    padded,
)
from alsh.runtime.kernel_names import Kernel
from alsh.runtime.ops import Conv, Shape


class SparseKind(KernelKind):
    """Lists each pixel's non-zeros, and sweeps panels of filters over blocks of channels."""

    skips_zeros = needs_finite_weights = True
    name = "sparse"
    widest_panels: ClassVar[dict[int, tuple[int, ...]]] = {16: (64, 128), 8: (64, 96), 4: (32, 64)}

    def can_run(self, kernel: Kernel, conv: Conv) -> bool:
        return conv.groups == 1 and conv.window.dilation[1] == 1

    def proposals(self, conv: Conv) -> list[Kernel]:
        return self.sweeps(conv.filters, conv.channels, conv.window.size[1])

    def sweeps(self, filters: int, channels: int, kernel_width: int) -> list[Kernel]:
        """Settings whose weights fit an L1 cache of 32 KB, one of 48 KB, or only L2."""
        found = []
        for most in self.widest_panels[lanes()]:
            panel = even_parts(filters, most)
            for kilobytes in (24, 36, 64):
                fitting = kilobytes * 256 // (panel * kernel_width)
                multiple = 16 if fitting >= 16 else 8
                block = even_parts(channels, max(1, fitting // multiple) * multiple, multiple)
                found.append(Kernel(self.name, min(block, channels), panel))
        return list(dict.fromkeys(found))

    def pack(self, kernel: Kernel, conv: Conv) -> Packed:
        rows, bias = in_panels(conv.weight, conv.bias, kernel.panel)
        blocks = padded(rows, 3, kernel.block).unflatten(3, (-1, kernel.block)).movedim(3, 1)
        return Packed(kernel, floats(blocks), bias, kernel.panel)

    def unpack(self, packed: Packed, conv: Conv) -> Unpacked:
        block, size = packed.kernel.block, conv.window.size
        shape = (-1, math.ceil(conv.channels / block), *size, block, packed.panel)
        blocks = np.moveaxis(packed.weights.reshape(shape), 1, 3)
        rows = blocks.reshape(len(blocks), *size, -1, packed.panel)[:, :, :, : conv.channels]
        return from_panels(rows, packed, conv.filters)

    def work(self, kernel: Kernel, conv: Conv, x: Shape, density: float) -> float:
        vectors, panels, beyond_l1 = _sweep_sizes(kernel, conv)
        per_input = max(vectors + 0.6 * panels, 3 * panels) * (1 + 0.7 * beyond_l1)
        return _work(kernel, conv, x, conv.unpooled(x).pixels, density * per_input)

    def share_read(self, conv: Conv, x: Shape, density: float) -> float:
        return 1 - (1 - density * _share_inside(conv, x)) ** conv.unpooled(x).pixels


class PairedKind(SparseKind):
    """The same for two rows at once. A neighbour shares most zeros, and halves the loads."""

    name = "paired"
    widest_panels: ClassVar[dict[int, tuple[int, ...]]] = {16: (64, 128), 8: (48,), 4: (48,)}

    def work(self, kernel: Kernel, conv: Conv, x: Shape, density: float) -> float:
        vectors, panels, beyond_l1 = _sweep_sizes(kernel, conv)
        per_input = max(1.08 * vectors, 2 * panels) * (1 + 0.3 * beyond_l1)
        return _work(kernel, conv, x, _paired_pixels(conv, x), _of_either(density) * per_input)

    def share_read(self, conv: Conv, x: Shape, density: float) -> float:
        return 1 - (1 - _of_either(density) * _share_inside(conv, x)) ** _paired_pixels(conv, x)


def sparse_kernels(
    filters: int, channels: int, kernel_width: int, kind: str = "sparse"
) -> list[Kernel]:
    """The settings that are worth trying, for a layer that is no part of a program."""
    return (PairedKind if kind == "paired" else SparseKind)().sweeps(
        filters, channels, kernel_width
    )


def _of_either(density: float) -> float:
    return density + 0.45 * density * (1 - density)


def _paired_pixels(conv: Conv, x: Shape) -> int:
    out = conv.unpooled(x)
    return out.pixels + out.images * out.width * (out.height % 2)


def _sweep_sizes(kernel: Kernel, conv: Conv) -> tuple[int, int, float]:
    """Vectors of filters, panels, and the share of a sweep's weights that the L1 cache misses."""
    beyond_l1 = max(0, 1 - 7000 / (kernel.panel * kernel.block * conv.window.size[1]))
    return math.ceil(conv.filters / 16), math.ceil(conv.filters / kernel.panel), beyond_l1


def _share_inside(conv: Conv, x: Shape) -> float:
    """Of the taps: those that do not fall on the padding."""
    axes = zip(conv.window.before, conv.window.size, (x.height, x.width), strict=True)
    return math.prod(1 - min(pad * (pad + 1) / (size * count), 2 / 3) for pad, size, count in axes)


def _work(kernel: Kernel, conv: Conv, x: Shape, pixels: int, per_input: float) -> float:
    (vectors, panels, _), taps = _sweep_sizes(kernel, conv), math.prod(conv.window.size)
    blocks = conv.window.size[0] * math.ceil(x.channels / kernel.block)
    products = taps * conv.channels * _share_inside(conv, x) * per_input
    listing = 0.4 * min(pixels * taps, x.pixels) * x.channels
    return pixels * (products + blocks * (6 * panels + 2.5 * vectors)) + listing
