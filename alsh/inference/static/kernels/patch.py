"""The kernel of layers that choose their filters anew for each patch."""

import math
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray

from alsh.inference.static import steps
from alsh.inference.static.kernel_names import Kernel
from alsh.inference.static.kernels.kind import KernelKind
from alsh.inference.static.ops import Conv, Floats, PatchConv, Shape
from alsh.inference.static.packing import (
    Packed,
    even_parts,
    floats,
    padded,
)
from alsh.nn.selectors.patch import PatchTables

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
        return Packed(kernel, floats(flat), floats(padded(conv.bias, 0, 16)), block=block)

    def step(self, packed: Packed, conv: Conv, **common: Any) -> steps.Convolution:
        assert isinstance(conv, PatchConv)
        edges, scores, shared = pack_tables(conv.tables)
        return steps.Patch(block=packed.block, edges=edges, scores=scores, shared=shared, **common)

    def cycles(self, kernel: Kernel, conv: Conv, x: Shape, density: float) -> float:
        return 0  # it has no rival


def pack_tables(tables: PatchTables) -> tuple[Floats, NDArray[np.int16], int]:
    """The `edges`, `scores` and `shared` of a patch step."""
    scores = padded(tables.scores, 2, 16).contiguous()
    return tables.edges.T.contiguous().numpy(), scores.numpy(), tables.shared
