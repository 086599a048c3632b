"""What an integer kernel needs beyond a layer's float weights. It holds on every CPU."""

from dataclasses import dataclass

from torch import Tensor

from alsh.runtime.kernel_names import Kernel
from alsh.runtime.packed import ByteScale as ByteScale


@dataclass(frozen=True)
class Int8Rounding:
    """A layer's weights in bytes. It gives steps * (weight * (input's bytes - zero)) + bias."""

    kernel: Kernel
    input: ByteScale
    weight: Tensor  # int8, (filters, channels, kh, kw)
    steps: Tensor  # for each filter
    bias: Tensor
    takes_halves: bool = False  # whether a residual sum next to it may be kept in 16 bits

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
