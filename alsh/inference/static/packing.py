"""Packed weights, and what the kernels' layouts have in common. Any form can run any packing."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor
from torch.nn import functional as F

from alsh import _extension
from alsh.inference.static.kernel_names import Kernel
from alsh.inference.static.ops import Floats
from alsh.inference.static.roundings import ByteScale


@dataclass
class Packed:
    """A convolution's weights and bias, laid out for one kernel."""

    kernel: Kernel
    weights: NDArray[Any]  # floats, or 32-bit words of integers
    bias: Floats
    panel: int = 0
    groups: int = 1
    block: int = 0  # of channels, where the kernel's name does not give it
    reads: ByteScale | None = None  # if its input must be bytes
    settings: dict[str, Any] | None = None  # further parameters of an integer kernel's step


def lanes() -> int:
    """The floats in a vector of the form that is in use."""
    return _extension.FORMS[_extension.form()]


def even_parts(count: int, most: int, multiple: int = 16) -> int:
    """The size, a multiple of `multiple`, that cuts `count` into the fewest and most equal parts."""
    return math.ceil(count / math.ceil(count / most) / multiple) * multiple


def usual_panel(filters: int) -> int:
    """As many filters as the registers can hold sums for."""
    return even_parts(filters, 64 if lanes() == 16 else 16)


def in_panels(weight: Tensor, bias: Tensor, panel: int, groups: int = 1) -> tuple[Tensor, Floats]:
    """The weight as (panels, kh, kw, C, panel), and the bias. Zeros fill each group's last panel."""
    by_group = padded(weight.unflatten(0, (groups, -1)), 1, panel)
    panels = by_group.flatten(0, 1).unflatten(0, (-1, panel))  # (panels, panel, C, kh, kw)
    return panels.permute(0, 3, 4, 2, 1), floats(padded(bias.view(groups, -1), 1, panel))


def in_words(integers: Tensor, panel: int) -> NDArray[np.int32]:
    """Rows of bytes or 16-bit values as (panels, words, panel). Zeros fill a row's last word."""
    whole = (
        padded(integers, 1, 4 // integers.element_size()).contiguous().view(-1).view(torch.int32)
    )
    words = aligned(len(whole)).view(np.int32)
    by_panel = whole.view(len(integers) // panel, panel, -1).mT
    torch.from_numpy(words).view(by_panel.shape).copy_(by_panel)
    return words


def in_one_array(layers: list[Packed]) -> None:
    """Moves all weights into one array, for which NumPy asks for huge pages."""
    memory = aligned(sum(math.ceil(len(layer.weights) / 16) * 16 for layer in layers))
    for layer in layers:
        count = len(layer.weights)
        own = memory[:count].view(layer.weights.dtype)
        own[:] = layer.weights
        layer.weights, memory = own, memory[math.ceil(count / 16) * 16 :]


def aligned(count: int) -> Floats:
    """Uninitialised floats that start on a cache line."""
    memory = np.empty(count + 16, np.float32)
    start = -memory.ctypes.data % 64 // 4
    return memory[start : start + count]


def floats(x: Tensor) -> Floats:
    """A flat, aligned copy."""
    flat = aligned(x.numel())
    torch.from_numpy(flat).view(x.shape).copy_(x)
    return flat


def padded(x: Tensor, axis: int, multiple: int) -> Tensor:
    """With zeros at the end of `axis`, up to a multiple."""
    missing = -x.shape[axis] % multiple
    return F.pad(x, (0, 0) * (x.dim() - axis - 1) + (0, missing)) if missing else x
