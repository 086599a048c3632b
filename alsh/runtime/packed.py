"""A layer's weights as its kernel reads them. Any form can run any packing."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from alsh.runtime.kernel_names import Kernel
from alsh.runtime.ops import Floats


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
class Packed:
    """A convolution's weights and bias, laid out for one kernel."""

    kernel: Kernel
    weights: NDArray[Any]  # floats, or 32-bit words of integers
    bias: Floats
    panel: int = 0
    groups: int = 1
    block: int = 0  # of channels, where the kernel's name does not give it
    reads: ByteScale | None = None  # if its input must be bytes
    settings: dict[str, Any] | None = None  # numbers and arrays: further parameters of its step
    limits: tuple[float, float] | None = None  # of its input, where `reads` does not give them


def in_one_array(layers: Mapping[str, Packed]) -> dict[str, Packed]:
    """Copies whose weights lie in one array, for which NumPy asks for huge pages."""
    lengths = [math.ceil(len(layer.weights) / 16) * 16 for layer in layers.values()]
    memory, moved = aligned(sum(lengths)), {}
    for (key, layer), length in zip(layers.items(), lengths, strict=True):
        own, memory = memory[: len(layer.weights)].view(layer.weights.dtype), memory[length:]
        own[:] = layer.weights
        moved[key] = replace(layer, weights=own)
    return moved


def aligned(count: int) -> Floats:
    """Uninitialised floats that start on a cache line."""
    memory = np.empty(count + 16, np.float32)
    start = -memory.ctypes.data % 64 // 4
    return memory[start : start + count]
