"""Winograd's convolution on 16-bit integers. Its transforms stay in floats."""

import math
from dataclasses import replace

import numpy as np
import torch

from alsh.inference.static.kernels.winograd import WinogradKind, input_transform
from alsh.inference.static.packing import Packed, Unpacked, floats, from_words, in_words
from alsh.inference.static.roundings import Int16Rounding, Rounding
from alsh.runtime.integer_forms import PANEL
from alsh.runtime.kernel_names import Kernel
from alsh.runtime.ops import Conv, Shape

_LARGEST_SUM, _LARGEST_VALUE = 2**31 - 1, 2**15 - 1
_PEAK = 50  # a tile's largest possible value, over a usual one


class Int16Kind(WinogradKind):
    """Inputs have a scale for each point of a tile, and weights one for each point and filter."""

    def proposals(self, conv: Conv) -> list[Kernel]:
        return [kernel._replace(kind="int16") for kernel in super().proposals(conv)]

    def pack_rounded(self, rounding: Rounding, conv: Conv) -> Packed:
        assert isinstance(rounding, Int16Rounding)
        exact, tile = self.pack(rounding.kernel, conv), rounding.kernel.block
        shape = (-1, tile**2, conv.channels * conv.window.stride[0] ** 2, exact.panel)
        points = torch.from_numpy(exact.weights).view(shape).mT  # (panels, points, panel, C)
        # Inputs and weights share a sum's 31 bits, so that their usual values are about as large.
        limit = min(_LARGEST_VALUE, math.isqrt(_LARGEST_SUM * _PEAK // shape[2]))
        budget = 0.999 * _LARGEST_SUM / limit - shape[2] / 2  # rounding adds up to a half to each
        sizes = points.abs()
        unit = torch.maximum(sizes.sum(3) / budget, sizes.amax(3) / (_LARGEST_VALUE - 1))
        unit.clamp_(min=1e-30)
        whole = points.div_(unit[..., None]).round_().short()
        point_scales = limit / _peaks(tile, rounding)
        scales = (unit / point_scales[:, None]).unflatten(2, (-1, PANEL)).transpose(1, 2)
        settings = {"scales": floats(scales), "point_scales": floats(point_scales), "limit": limit}
        words = in_words(whole.flatten(0, 2), PANEL)
        return replace(
            exact, weights=words, settings=settings, limits=(rounding.low, rounding.high)
        )

    def unpack(self, packed: Packed, conv: Conv) -> Unpacked:
        own, points, panel = packed.settings or {}, packed.kernel.block**2, packed.panel
        scales = own["scales"].reshape(-1, panel // PANEL, points, PANEL).swapaxes(1, 2)
        unit = scales.reshape(-1, points, panel) * own["point_scales"][:, None]
        whole = from_words(packed.weights, unit.size, PANEL, np.int16).reshape(*unit.shape, -1)
        values = whole[..., : conv.channels * conv.window.stride[0] ** 2] * unit[..., None]
        return super().unpack(replace(packed, weights=values.swapaxes(2, 3).ravel()), conv)

    def weight_count(self, kernel: Kernel, conv: Conv) -> int:
        return super().weight_count(kernel, conv) // 2

    def work(self, kernel: Kernel, conv: Conv, x: Shape, density: float) -> float:
        return 0.75 * super().work(kernel, conv, x, density)


def _peaks(tile: int, rounding: Int16Rounding) -> torch.Tensor:
    """At each point, the largest size that a tile of inputs within the range can give."""
    both_ways = torch.kron(input_transform(tile), input_transform(tile))
    ends = torch.stack([both_ways * rounding.low, both_ways * rounding.high])
    return torch.maximum(ends.amax(0).sum(1), -ends.amin(0).sum(1)).clamp(min=1e-20)
