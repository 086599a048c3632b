"""Winograd's convolution, which needs fewer products, for more weights."""

import math
from functools import cache

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from alsh.inference.static.kernels.kind import KernelKind
from alsh.inference.static.packing import (
    Packed,
    Unpacked,
    floats,
    from_panels,
    in_panels,
    padded,
    usual_panel,
)
from alsh.runtime.kernel_names import Kernel
from alsh.runtime.ops import Conv, Floats, Shape

_TILES = {3: (4, 6, 8), 4: (8,), 5: (6, 8)}  # by the kernel's side: those that the native code has
_POINTS = (0, 1, -1, 2, -2, 0.5, -0.5)  # as in csrc/common/winograd_matrices.hpp


class WinogradKind(KernelKind):
    """Square kernels of side 3 to 5, and larger ones that their stride folds to that."""

    needs_finite_weights = True

    def can_run(self, kernel: Kernel, conv: Conv) -> bool:
        window = conv.window
        square = window.size[0] == window.size[1] and window.stride[0] == window.stride[1]
        plain = square and window.dilation == (1, 1) and conv.groups == 1
        return plain and kernel.block in _TILES.get(conv.folded_side, ())

    def proposals(self, conv: Conv) -> list[Kernel]:
        return [Kernel("winograd", tile) for tile in _TILES.get(conv.folded_side, ())]

    def pack(self, kernel: Kernel, conv: Conv) -> Packed:
        weight = _cells_as_channels(conv.weight, conv.window.stride[0], conv.folded_side)
        panel = usual_panel(conv.filters)
        rows, bias = in_panels(weight, conv.bias, panel)
        points = at_points(
            rows.flatten(1, 2).flatten(2), kernel.block
        )  # (panels, points, C * panel)
        return Packed(kernel, floats(points), bias, panel)

    def unpack(self, packed: Packed, conv: Conv) -> Unpacked:
        tile, side, stride = packed.kernel.block, conv.folded_side, conv.window.stride[0]
        points = packed.weights.reshape(-1, tile**2, conv.channels * stride**2 * packed.panel)
        # einsum, since a matrix product would start NumPy's threads beside PyTorch's.
        taps = np.einsum("tp,npc->ntc", _from_points(tile, side), points)
        rows = taps.reshape(len(taps), side, side, -1, packed.panel)
        weight, bias = from_panels(rows, packed, conv.filters)
        cells = weight.reshape(-1, stride, stride, conv.channels, side, side)
        whole = cells.transpose(0, 3, 4, 1, 5, 2).reshape(-1, conv.channels, *[side * stride] * 2)
        return whole[:, :, : conv.window.size[0], : conv.window.size[1]], bias

    def weight_count(self, kernel: Kernel, conv: Conv) -> int:
        return (kernel.block * conv.window.stride[0]) ** 2 * conv.channels * conv.filters

    def work(self, kernel: Kernel, conv: Conv, x: Shape, density: float) -> float:
        out, tile, vectors = conv.unpooled(x), kernel.block, math.ceil(conv.filters / 16)
        side, channels = tile - conv.folded_side + 1, x.channels * conv.window.stride[0] ** 2
        tiles = out.images * math.ceil(out.height / side) * math.ceil(out.width / side)
        transforms = (tile + 1) * (math.ceil(channels / 16) + 0.7 * vectors)
        return max(tiles, 2) * tile**2 * (1.12 * channels * vectors + transforms)


def folded_side(conv: Conv) -> int:
    """Its kernel's side, as a Winograd kernel sees it."""
    return conv.folded_side


def at_points(taps: Tensor, tile: int) -> Tensor:
    """Square filters, (..., taps, n), as their values at a tile's points, (..., tile * tile, n)."""
    g = filter_transform(tile, math.isqrt(taps.shape[-2]))
    return torch.kron(g, g).float() @ taps


@cache
def filter_transform(tile: int, taps: int) -> Tensor:
    """Winograd's G, (tile, taps), for the first `tile` - 1 points and infinity."""
    return torch.from_numpy(_to_points(tile, taps))


def _to_points(tile: int, taps: int) -> NDArray[np.float64]:
    points = _POINTS[: tile - 1]
    rows = [
        [p**j / math.prod(p - q for q in points if q != p) for j in range(taps)] for p in points
    ]
    return np.array([*rows, [0] * (taps - 1) + [1]])


@cache
def _from_points(tile: int, taps: int) -> Floats:
    """The reverse of `at_points`, by least squares. A point's error is in proportion to its size."""
    g = _to_points(tile, taps)
    sizes = np.linalg.norm(g, axis=1)
    inverse = np.linalg.pinv(g / sizes[:, None]) / sizes
    return np.kron(inverse, inverse).astype(np.float32)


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
