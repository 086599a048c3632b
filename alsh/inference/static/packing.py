"""What the kernels' layouts of weights have in common."""

import math
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor
from torch.nn import functional as F

from alsh._base import extension
from alsh._base.moved import old_names
from alsh.runtime.ops import Floats
from alsh.runtime.packed import Packed as Packed
from alsh.runtime.packed import aligned

__getattr__ = old_names(__name__)

Unpacked = tuple[Floats, Floats]  # the weight, (filters, channels / groups, kh, kw), and the bias


def lanes() -> int:
    """The floats in a vector of the form that is in use."""
    return extension.FORMS[extension.form()]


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


def from_panels(panels: Floats, packed: Packed, filters: int) -> Unpacked:
    """The reverse of `in_panels`."""
    by_filter = np.moveaxis(panels, (4, 3), (1, 2))  # (panels, panel, C, kh, kw)
    weight = by_filter.reshape(packed.groups, -1, *by_filter.shape[2:])
    own = np.s_[:, : filters // packed.groups]
    bias = packed.bias.reshape(packed.groups, -1)[own]
    return weight[own].reshape(filters, *weight.shape[2:]), bias.ravel()


def from_words(words: NDArray[Any], rows: int, panel: int, dtype: type) -> NDArray[Any]:
    """The reverse of `in_words`, with the zeros that fill each row's last word."""
    by_row = words.reshape(rows // panel, -1, panel).swapaxes(1, 2)
    return np.ascontiguousarray(by_row).reshape(rows, -1).view(dtype)


def in_words(integers: Tensor, panel: int) -> NDArray[np.int32]:
    """Rows of bytes or 16-bit values as (panels, words, panel). Zeros fill a row's last word."""
    whole = (
        padded(integers, 1, 4 // integers.element_size()).contiguous().view(-1).view(torch.int32)
    )
    words = aligned(len(whole)).view(np.int32)
    by_panel = whole.view(len(integers) // panel, panel, -1).mT
    torch.from_numpy(words).view(by_panel.shape).copy_(by_panel)
    return words


def floats(x: Tensor) -> Floats:
    """A flat, aligned copy."""
    flat = aligned(x.numel())
    torch.from_numpy(flat).view(x.shape).copy_(x)
    return flat


def padded(x: Tensor, axis: int, multiple: int) -> Tensor:
    """With zeros at the end of `axis`, up to a multiple."""
    missing = -x.shape[axis] % multiple
    return F.pad(x, (0, 0) * (x.dim() - axis - 1) + (0, missing)) if missing else x
