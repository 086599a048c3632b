"""Kernels that multiply bytes: unsigned ones for the input, and signed ones for the weights."""

import math
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from alsh._base.ambient import uses_onednn
from alsh.inference.static import onednn_int8
from alsh.inference.static.kernels.kind import KernelKind
from alsh.inference.static.packing import Packed, Unpacked, floats, from_words, in_words, padded
from alsh.inference.static.roundings import Int8Rounding, Rounding
from alsh.runtime.integer_forms import FORMS, PANEL, integer_form
from alsh.runtime.kernel_names import Kernel
from alsh.runtime.ops import Conv, Shape

# In one 16-bit lane, the positive weights may sum to this, and the negative ones too: 255 * 128 fits.
LANE_BUDGET = 128
DEPTHWISE = Kernel("int8 depthwise")
_DEEPEST = 2**16  # products in a sum, each of at most 255 * 128


class Int8Kind(KernelKind):
    """Any convolution without groups.

    A CPU without a dot product adds `kernel.block` products in 16 bits before it widens the sum.
    More are faster, but their weights must be smaller, and so rounder.
    """

    needs_finite_weights = True

    def can_run(self, kernel: Kernel, conv: Conv) -> bool:
        return conv.groups == 1 and math.prod(conv.weight.shape[1:]) <= _DEEPEST

    def proposals(self, conv: Conv) -> list[Kernel]:
        return [Kernel("int8", block) for block in ((2,) if FORMS[integer_form()] else (4, 8))]

    def pack_rounded(self, rounding: Rounding, conv: Conv) -> Packed:
        assert isinstance(rounding, Int8Rounding)
        totals, bias = _totals_and_bias(rounding, conv)
        scales, totals = floats(padded(rounding.steps, 0, PANEL)), padded(totals, 0, PANEL)
        settings = {
            "scales": scales,
            "totals": totals.numpy(),
            "span": max(rounding.kernel.block, 2) // 2,
        }
        return Packed(
            rounding.kernel,
            in_words(padded(self._rows(rounding.weight), 0, PANEL), PANEL),
            floats(padded(bias, 0, PANEL)),
            reads=rounding.input,
            settings=settings | {"takes_halves": rounding.takes_halves},
        )

    def _rows(self, weight: Tensor) -> Tensor:
        return weight.permute(0, 2, 3, 1).flatten(1)

    def unpack(self, packed: Packed, conv: Conv) -> Unpacked:
        assert packed.reads is not None
        whole, steps, bias = self._parts(packed, conv)
        weight = (
            whole * steps.reshape(-1, 1, 1, 1) * packed.reads.scales.reshape(conv.groups, -1, 1, 1)
        )
        return weight, bias.astype(np.float32)

    def rounding(self, packed: Packed, conv: Conv) -> Rounding:
        assert packed.reads is not None and packed.settings is not None
        whole, steps, bias = map(torch.tensor, self._parts(packed, conv))
        halves = packed.settings.get("takes_halves", False)
        return Int8Rounding(packed.kernel, packed.reads, whole, steps, bias, halves)

    def _parts(self, packed: Packed, conv: Conv) -> tuple[NDArray[Any], ...]:
        """The bytes, their steps, and the bias in doubles, which packs to the same bits again."""
        assert packed.reads is not None and packed.settings is not None
        whole, steps = self._bytes(packed, conv), packed.settings["scales"][: conv.filters]
        offset = steps.astype(np.float64) * whole.sum((1, 2, 3)) * packed.reads.zero
        return whole, steps, packed.bias[: conv.filters] + offset

    def _bytes(self, packed: Packed, conv: Conv) -> NDArray[np.int8]:
        rows = from_words(packed.weights, len(packed.bias), PANEL, np.int8)
        rows = rows[: conv.filters, : math.prod(conv.weight.shape[1:])]
        return rows.reshape(conv.filters, *conv.window.size, -1).transpose(0, 3, 1, 2)

    def weight_count(self, kernel: Kernel, conv: Conv) -> int:
        return conv.weight.numel() // 4

    def work(self, kernel: Kernel, conv: Conv, x: Shape, density: float) -> float:
        words = math.prod(conv.weight.shape[1:]) / 4
        per_word = 1 if FORMS[integer_form()] else 1.4 + 1.6 / max(kernel.block, 2)
        return conv.unpooled(x).pixels * (words * per_word + 8) * math.ceil(conv.filters / PANEL)


class Int8DepthwiseKind(Int8Kind):
    """One filter for each channel. A word holds four rows of one of its columns."""

    def can_run(self, kernel: Kernel, conv: Conv) -> bool:
        window = conv.window
        fits = window.size in ((3, 3), (5, 5), (7, 7)) and window.stride in ((1, 1), (2, 2))
        return (
            fits and window.dilation == (1, 1) and 1 < conv.groups == conv.channels == conv.filters
        )

    def proposals(self, conv: Conv) -> list[Kernel]:
        return [DEPTHWISE]

    def _rows(self, weight: Tensor) -> Tensor:
        return padded(weight[:, 0].mT, 2, 4).flatten(1)

    def _bytes(self, packed: Packed, conv: Conv) -> NDArray[np.int8]:
        side = conv.window.size[0]
        rows = from_words(packed.weights, len(packed.bias), PANEL, np.int8)[: conv.filters]
        return rows.reshape(conv.filters, 1, side, -1)[..., :side].swapaxes(2, 3)


class OneDnnInt8Kind(Int8Kind):
    """The same sums from oneDNN, which has instructions that these kernels lack, such as AMX."""

    def can_run(self, kernel: Kernel, conv: Conv) -> bool:
        # With other channel counts, it would pair other weights than the packing has bounded.
        fits = super().can_run(kernel, conv) and conv.channels % 4 == 0
        return fits and uses_onednn() and onednn_int8.gives_exact_sums()

    def proposals(self, conv: Conv) -> list[Kernel]:
        return [Kernel("onednn int8")] if FORMS[integer_form()] else []

    def pack_rounded(self, rounding: Rounding, conv: Conv) -> Packed:
        assert isinstance(rounding, Int8Rounding)
        return Packed(
            rounding.kernel,
            in_words(rounding.weight.reshape(1, -1), 1),
            floats(_totals_and_bias(rounding, conv)[1]),
            reads=rounding.input,
            settings={"scales": floats(rounding.steps)},
        )

    def without_pytorch(self, kernel: Kernel, conv: Conv) -> Kernel:
        return Kernel("int8", 2)

    def _bytes(self, packed: Packed, conv: Conv) -> NDArray[np.int8]:
        return packed.weights.view(np.int8).reshape(conv.weight.shape)


def lanes_of(kernel: Kernel, conv: Conv) -> Tensor:
    """For each of a filter's weights, (C * kh * kw,), the number of the 16-bit sum that it is in."""
    channels, height, width = conv.weight.shape[1:]
    if kernel == DEPTHWISE:
        return (torch.arange(height)[:, None] // 2 * width + torch.arange(width)).flatten()
    place = torch.arange(channels * height * width)
    lanes = 2 * (place // (2 * max(kernel.block, 2))) + place % 4 // 2  # two lie side by side
    return lanes.view(height, width, channels).permute(2, 0, 1).flatten()


def lane_loads(weight: Tensor, lanes: Tensor) -> Tensor:
    """For each filter, the most that the weights of one sign add up to in any lane."""
    columns = weight.flatten(1).T.contiguous().float()
    empty = columns.new_zeros(int(lanes.max()) + 1, len(weight))
    sizes, sums = (empty.index_add(0, lanes, values) for values in (columns.abs(), columns))
    return (sizes + sums.abs()).amax(0) / 2


def _totals_and_bias(rounding: Int8Rounding, conv: Conv) -> tuple[Tensor, Tensor]:
    """Each filter's sum of weights, and a bias that makes up for the input's zero."""
    if rounding.weight.shape != conv.weight.shape:
        raise ValueError(f"the rounded weights of {conv.name} have another shape than its own")
    if lane_loads(rounding.weight, lanes_of(rounding.kernel, conv)).max() > LANE_BUDGET:
        raise ValueError(f"the weights of {conv.name} could overflow a sum of {rounding.kernel}")
    totals = rounding.weight.sum((1, 2, 3), dtype=torch.int32)
    return totals, rounding.bias.double() - rounding.steps.double() * totals * rounding.input.zero
