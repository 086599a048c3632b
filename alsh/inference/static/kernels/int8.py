"""Kernels that multiply bytes: unsigned ones for the input, and signed ones for the weights."""

import math
from typing import Any

import torch
from torch import Tensor

from alsh._ambient import uses_onednn
from alsh.inference.static import onednn_int8, steps
from alsh.inference.static.integer_forms import FORMS, PANEL, integer_form
from alsh.inference.static.kernel_names import Kernel
from alsh.inference.static.kernels.kind import KernelKind
from alsh.inference.static.ops import Conv, Shape, Window
from alsh.inference.static.packing import Packed, floats, in_words, padded
from alsh.inference.static.roundings import Int8Rounding, Rounding

# In one 16-bit lane, the positive weights may sum to this, and the negative ones too: 255 * 128 fits.
LANE_BUDGET = 128
_DEEPEST = 2**16  # products in a sum, each of at most 255 * 128


class Int8Kind(KernelKind):
    """Any convolution without groups.

    A CPU without a dot product adds `kernel.block` products in 16 bits before it widens the sum.
    More are faster, but their weights must be smaller, and so rounder.
    """

    precision = "int8"
    pads = False
    writes_bytes = needs_finite_weights = True

    def can_run(self, kernel: Kernel, conv: Conv) -> bool:
        return conv.groups == 1 and math.prod(conv.weight.shape[1:]) <= _DEEPEST

    def proposals(self, conv: Conv) -> list[Kernel]:
        return [Kernel("int8", block) for block in ((2,) if FORMS[integer_form()] else (4, 8))]

    def pools(self, conv: Conv, window: Window) -> bool:
        return True

    def pack_rounded(self, rounding: Rounding, conv: Conv) -> Packed:
        assert isinstance(rounding, Int8Rounding)
        totals, bias = _totals_and_bias(rounding, conv)
        rows = padded(rounding.weight.permute(0, 2, 3, 1).flatten(1), 0, PANEL)
        scales, totals = floats(padded(rounding.steps, 0, PANEL)), padded(totals, 0, PANEL)
        return Packed(
            rounding.kernel,
            in_words(rows, PANEL),
            floats(padded(bias, 0, PANEL)),
            reads=rounding.input,
            settings={
                "scales": scales,
                "totals": totals.numpy(),
                "span": rounding.kernel.block // 2,
            },
        )

    def step(self, packed: Packed, conv: Conv, **common: Any) -> steps.Convolution:
        return steps.Int8(integer_form=integer_form(), **(packed.settings or {}), **common)

    def weight_count(self, kernel: Kernel, conv: Conv) -> int:
        return conv.weight.numel() // 4

    def work(self, kernel: Kernel, conv: Conv, x: Shape, density: float) -> float:
        words = math.prod(conv.weight.shape[1:]) / 4
        per_word = 1 if FORMS[integer_form()] else 1.4 + 1.6 / max(kernel.block, 2)
        return conv.unpooled(x).pixels * (words * per_word + 8) * math.ceil(conv.filters / PANEL)


class OneDnnInt8Kind(Int8Kind):
    """The same sums from oneDNN, which has instructions that these kernels lack, such as AMX."""

    adds = activates = writes_bytes = False

    def can_run(self, kernel: Kernel, conv: Conv) -> bool:
        # With other channel counts, it would pair other weights than the packing has bounded.
        fits = super().can_run(kernel, conv) and conv.channels % 4 == 0
        return fits and uses_onednn() and onednn_int8.gives_exact_sums()

    def proposals(self, conv: Conv) -> list[Kernel]:
        return [Kernel("onednn int8")] if FORMS[integer_form()] else []

    def pools(self, conv: Conv, window: Window) -> bool:
        return False

    def pack_rounded(self, rounding: Rounding, conv: Conv) -> Packed:
        assert isinstance(rounding, Int8Rounding)
        return Packed(
            rounding.kernel,
            in_words(rounding.weight.reshape(1, -1), 1),
            floats(_totals_and_bias(rounding, conv)[1]),
            reads=rounding.input,
            settings={"scales": floats(rounding.steps)},
        )

    def step(self, packed: Packed, conv: Conv, **common: Any) -> steps.Convolution:
        return steps.OneDnnInt8(groups=1, **(packed.settings or {}), **common)


def lanes_of(kernel: Kernel, conv: Conv) -> Tensor:
    """For each of a filter's weights, (C * kh * kw,), the number of the 16-bit sum that it is in."""
    channels, height, width = conv.weight.shape[1:]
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
