"""Weights in the layouts of csrc/program.hpp. Any instruction set can run any packing."""

import math
from dataclasses import dataclass
from functools import cache

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor
from torch.nn import functional as F

from alsh.inference.engine.candidates import SKIPS_ZEROS, Kernel, even_parts, folded_side, lanes
from alsh.inference.engine.ops import Conv, Floats
from alsh.nn.selectors.patch import PatchTables

_PATCH_PANEL = 64  # as in csrc/program.hpp
_POINTS = (0, 1, -1, 2, -2, 0.5, -0.5)  # as in csrc/winograd_matrices.hpp


@dataclass
class Packed:
    kernel: Kernel
    weights: Floats
    bias: Floats
    panel: int = 0
    groups: int = 1
    block: int = 0  # of channels, where the kernel's name does not give it


def pack(conv: Conv, kernel: Kernel) -> Packed:
    weight, bias = conv.weight, conv.bias  # (M, C, kh, kw)
    if kernel.kind == "onednn":
        return Packed(kernel, _floats(weight), _floats(bias))
    if kernel.kind == "depthwise":
        taps = _padded(weight.flatten(1), 0, 16).T  # (kh * kw, M)
        return Packed(kernel, _floats(taps), _floats(_padded(bias, 0, 16)))
    if kernel.kind == "patch":
        block = even_parts(conv.channels, max(1, 8 // math.prod(conv.window.size)) * 32, 32)
        blocks = _padded(weight, 1, block).unflatten(1, (-1, block)).permute(1, 0, 3, 4, 2)
        flat = torch.cat([panel.flatten() for panel in blocks.split(_PATCH_PANEL, 1)])
        return Packed(kernel, _floats(flat), _floats(_padded(bias, 0, 16)), block=block)
    groups, weight = _merged_groups(conv.groups, weight)
    panel = kernel.panel or even_parts(conv.filters // groups, 64 if lanes() == 16 else 16)
    bias = _padded(bias.view(groups, -1), 1, panel)
    if kernel.kind == "winograd":
        weight = _cells_as_channels(weight, conv.window.stride[0], folded_side(conv))
    by_group = _padded(weight.unflatten(0, (groups, -1)), 1, panel)
    panels = by_group.flatten(0, 1).unflatten(0, (-1, panel))  # (panels, panel, C, kh, kw)
    rows = panels.permute(0, 3, 4, 2, 1)  # (panels, kh, kw, C, panel)
    if kernel.kind in SKIPS_ZEROS:
        rows = _padded(rows, 3, kernel.block).unflatten(3, (-1, kernel.block)).movedim(3, 1)
    elif kernel.kind == "winograd":
        g = filter_transform(kernel.block, folded_side(conv))
        rows = torch.kron(g, g).float() @ rows.flatten(1, 2).flatten(
            2
        )  # (panels, points, C * panel)
    return Packed(kernel, _floats(rows), _floats(bias), panel, groups)


def pack_tables(tables: PatchTables) -> tuple[Floats, NDArray[np.int16], int]:
    scores = _padded(tables.scores, 2, 16).contiguous()
    return tables.edges.T.contiguous().numpy(), scores.numpy(), tables.shared


@cache
def filter_transform(tile: int, taps: int) -> Tensor:
    """Winograd's G, (tile, taps), for the first `tile` - 1 points and infinity."""
    points = _POINTS[: tile - 1]
    rows = [
        [p**j / math.prod(p - q for q in points if q != p) for j in range(taps)] for p in points
    ]
    return torch.tensor([*rows, [0] * (taps - 1) + [1]], dtype=torch.float64, device="cpu")


def in_one_array(layers: list[Packed]) -> None:
    """NumPy asks for huge pages for a large array, and those spare the page tables."""
    memory = aligned(sum(math.ceil(len(layer.weights) / 16) * 16 for layer in layers))
    for layer in layers:
        count = len(layer.weights)
        memory[:count] = layer.weights
        layer.weights, memory = memory[:count], memory[math.ceil(count / 16) * 16 :]


def aligned(count: int) -> Floats:
    """Uninitialised floats that start on a cache line."""
    memory = np.empty(count + 16, np.float32)
    start = -memory.ctypes.data % 64 // 4
    return memory[start : start + count]


def _floats(x: Tensor) -> Floats:
    flat = aligned(x.numel())
    torch.from_numpy(flat).view(x.shape).copy_(x)
    return flat


def _padded(x: Tensor, axis: int, multiple: int) -> Tensor:
    missing = -x.shape[axis] % multiple
    return F.pad(x, (0, 0) * (x.dim() - axis - 1) + (0, missing)) if missing else x


def _merged_groups(groups: int, weight: Tensor) -> tuple[int, Tensor]:
    """Groups that are narrower than a vector share one, with zero weights between them."""
    filters = len(weight) // groups
    merged = max(n for n in range(1, max(1, lanes() // filters) + 1) if groups % n == 0)
    if merged == 1 or not weight.isfinite().all():
        return groups, weight
    own = torch.eye(merged, dtype=weight.dtype, device=weight.device)[:, None, :, None, None, None]
    blocks = weight.reshape(-1, merged, filters, 1, *weight.shape[1:]) * own
    return groups // merged, blocks.flatten(0, 2).flatten(1, 2)


def _cells_as_channels(weight: Tensor, stride: int, side: int) -> Tensor:
    """A strided kernel as one of stride 1, on pixels that each hold a cell as (row, column, C)."""
    if stride == 1:
        return weight
    whole = _padded(_padded(weight, 2, stride), 3, stride)
    cells = whole.unflatten(3, (side, stride)).unflatten(2, (side, stride))  # (M, C, Y, y, X, x)
    return cells.permute(0, 3, 5, 1, 2, 4).flatten(1, 3)
