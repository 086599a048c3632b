"""The kernel of layers that choose their filters anew for each patch."""

import math
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray

from alsh.inference.static.kernels.kind import KernelKind
from alsh.inference.static.packing import (
    Packed,
    Unpacked,
    even_parts,
    floats,
    padded,
)
from alsh.nn.selectors.patch import PatchTables
from alsh.runtime.kernel_names import Kernel
from alsh.runtime.ops import Conv, Floats, PatchConv, Shape

_PANEL = 64  # kPatchPanel in csrc/static/steps.hpp


class PatchKind(KernelKind):
    """Looks up each patch's key, and computes only the filters that the tables choose."""

    by_patch = True

    def proposals(self, conv: Conv) -> list[Kernel]:
        return [Kernel("patch")]

    def pack(self, kernel: Kernel, conv: Conv) -> Packed:
        block = even_parts(conv.channels, max(1, 8 // math.prod(conv.window.size)) * 32, 32)
        blocks = padded(conv.weight, 1, block).unflatten(1, (-1, block)).permute(1, 0, 3, 4, 2)
        flat = torch.cat([panel.flatten() for panel in blocks.split(_PANEL, 1)])
        assert isinstance(conv, PatchConv)
        bias, settings = floats(padded(conv.bias, 0, 16)), table_settings(conv.tables)
        return Packed(kernel, floats(flat), bias, block=block, settings=settings)

    def unpack(self, packed: Packed, conv: Conv) -> Unpacked:
        size, per_filter = conv.window.size, len(packed.weights) // conv.filters
        panels = np.split(packed.weights, per_filter * np.arange(_PANEL, conv.filters, _PANEL))
        shape = (math.ceil(conv.channels / packed.block), -1, *size, packed.block)
        blocks = np.concatenate([panel.reshape(shape) for panel in panels], 1)
        weight = blocks.transpose(1, 0, 4, 2, 3).reshape(conv.filters, -1, *size)
        return weight[:, : conv.channels], packed.bias[: conv.filters]

    def cycles(self, kernel: Kernel, conv: Conv, x: Shape, density: float) -> float:
        return 0  # it has no rival


def pack_tables(tables: PatchTables) -> tuple[Floats, NDArray[np.int16], int]:
    """The `edges`, `scores` and `shared` of a patch step."""
    scores = padded(tables.scores, 2, 16).contiguous()
    return tables.edges.T.contiguous().numpy(), scores.numpy(), tables.shared


def table_settings(tables: PatchTables) -> dict[str, Any]:
    """The same by name."""
    return dict(zip(("edges", "scores", "shared"), pack_tables(tables), strict=True))


def unpack_tables(packed: Packed, filters: int) -> PatchTables:
    """The tables of a layer with this many filters."""
    own = packed.settings or {}
    edges, scores = torch.tensor(own["edges"].T), torch.tensor(own["scores"][:, :, :filters])
    return PatchTables(edges, scores, own["shared"])
