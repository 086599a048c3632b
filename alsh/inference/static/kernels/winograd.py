"""Winograd's convolution, which needs fewer products, for more weights."""

import math
from functools import cache
from typing import Any

import numpy as np
import torch
from torch import Tensor

from alsh.inference.static import steps
from alsh.inference.static.kernel_names import Kernel
from alsh.inference.static.kernels.kind import KernelKind
from alsh.inference.static.ops import Conv, Shape, Window
from alsh.inference.static.packing import (
    Packed,
    floats,
    in_panels,
    padded,
    usual_panel,
)

_TILES = {3: (4, 6, 8), 4: (8,), 5: (6, 8)}  # by the kernel's side: those that the native code has
_POINTS = (0, 1, -1, 2, -2, 0.5, -0.5)  # as in csrc/common/winograd_matrices.hpp
_HALVING = Window((2, 2), (2, 2))


class WinogradKind(KernelKind):
    """Square kernels of side 3 to 5, and larger ones that their stride folds to that."""

    strides = False
    needs_finite_weights = True

    def can_run(self, kernel: Kernel, conv: Conv) -> bool:
        window = conv.window
        square = window.size[0] == window.size[1] and window.stride[0] == window.stride[1]
        plain = square and window.dilation == (1, 1) and conv.groups == 1
        return plain and kernel.block in _TILES.get(folded_side(conv), ())

    def proposals(self, conv: Conv) -> list[Kernel]:
        return [Kernel("winograd", tile) for tile in _TILES.get(folded_side(conv), ())]

    def pools(self, conv: Conv, window: Window) -> bool:
        return (
            conv.pool == _HALVING and conv.activation.curve == "clamp" and window.size[0] % 2 == 1
        )

    def pack(self, kernel: Kernel, conv: Conv) -> Packed:
        weight = _cells_as_channels(conv.weight, conv.window.stride[0], folded_side(conv))
        panel = usual_panel(conv.filters)
        rows, bias = in_panels(weight, conv.bias, panel)
        points = at_points(
            rows.flatten(1, 2).flatten(2), kernel.block
        )  # (panels, points, C * panel)
        return Packed(kernel, floats(points), bias, panel)

    def step(self, packed: Packed, conv: Conv, **common: Any) -> steps.Convolution:
        return steps.Winograd(panel=packed.panel, tile=packed.kernel.block, **common)

    def weight_count(self, kernel: Kernel, conv: Conv) -> int:
        return (kernel.block * conv.window.stride[0]) ** 2 * conv.channels * conv.filters

    def work(self, kernel: Kernel, conv: Conv, x: Shape, density: float) -> float:
        out, tile, vectors = conv.unpooled(x), kernel.block, math.ceil(conv.filters / 16)
        side, channels = tile - folded_side(conv) + 1, x.channels * conv.window.stride[0] ** 2
        tiles = out.images * math.ceil(out.height / side) * math.ceil(out.width / side)
        transforms = (tile + 1) * (math.ceil(channels / 16) + 0.7 * vectors)
        return max(tiles, 2) * tile**2 * (1.12 * channels * vectors + transforms)


def folded_side(conv: Conv) -> int:
    """The kernel's side once each stride x stride cell of the input is one pixel."""
    return math.ceil(conv.window.size[0] / conv.window.stride[0])


def at_points(taps: Tensor, tile: int) -> Tensor:
    """Square filters, (..., taps, n), as their values at a tile's points, (..., tile * tile, n)."""
    g = filter_transform(tile, math.isqrt(taps.shape[-2]))
    return torch.kron(g, g).float() @ taps


@cache
def filter_transform(tile: int, taps: int) -> Tensor:
    """Winograd's G, (tile, taps), for the first `tile` - 1 points and infinity."""
    points = _POINTS[: tile - 1]
    rows = [
        [p**j / math.prod(p - q for q in points if q != p) for j in range(taps)] for p in points
    ]
    return torch.tensor([*rows, [0] * (taps - 1) + [1]], dtype=torch.float64, device="cpu")


def input_transform(tile: int) -> Tensor:
    """Winograd's B^T, (tile, tile). Each row has the coefficients of a product of (x - point)."""
    points = _POINTS[: tile - 1]
    roots = [*([q for q in points if q != p] for p in points), points]
    rows = [np.pad(np.poly(own)[::-1], (0, tile - 1 - len(own))) for own in roots]
    return torch.from_numpy(np.stack(rows))


def _cells_as_channels(weight: Tensor, stride: int, side: int) -> Tensor:
    """A strided kernel as one of stride 1, on pixels that each hold a cell as (row, column, C)."""
    if stride == 1:
        return weight
    whole = padded(padded(weight, 2, stride), 3, stride)
    cells = whole.unflatten(3, (side, stride)).unflatten(2, (side, stride))  # (M, C, Y, y, X, x)
    return cells.permute(0, 3, 5, 1, 2, 4).flatten(1, 3)
