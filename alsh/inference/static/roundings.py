"""What an integer kernel needs beyond a layer's float weights. It holds on every CPU."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from torch import Tensor

from alsh.inference.static.kernel_names import Kernel
from alsh.inference.static.ops import Floats


class ByteScale(NamedTuple):
    """A value's byte is the value times its channel's scale, plus `zero`, rounded and clamped."""

    scales: Floats
    zero: int

    @property
    def native(self) -> dict[str, Any]:
        """As the C++ side reads it."""
        return self._asdict()

    def is_like(self, other: "ByteScale") -> bool:
        """Whether both give the same bytes."""
        return self.zero == other.zero and np.array_equal(self.scales, other.scales)


@dataclass(frozen=True)
class Int8Rounding:
    """A layer's weights in bytes. It gives steps * (weight * (input's bytes - zero)) + bias."""

    kernel: Kernel
    input: ByteScale
    weight: Tensor  # int8, (filters, channels, kh, kw)
    steps: Tensor  # for each filter
    bias: Tensor

    def float_weight(self) -> Tensor:
        """The weights that the bytes stand for, for an input in floats."""
        scales = self.steps.new_tensor(self.input.scales)
        return self.weight * self.steps.view(-1, 1, 1, 1) * scales.view(-1, 1, 1)


@dataclass(frozen=True)
class Int16Rounding:
    """The range of a layer's input. The weights are rounded as they are packed."""

    kernel: Kernel
    low: float  # at most 0
    high: float  # at least 0


Rounding = Int8Rounding | Int16Rounding
