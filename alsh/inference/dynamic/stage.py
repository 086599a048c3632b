"""A convolution with the ReLU and max-pool that follow it, on compact activations."""

from dataclasses import dataclass
from functools import reduce
from typing import Protocol

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from alsh.graph.known import own_layer
from alsh.nn.compact import Compact
from alsh.nn.conv import ALSHConv2d, check_input
from alsh.nn.geometry import output_size


@dataclass(frozen=True)
class Epilogue:
    """The ReLU and the max-pool, if any, that follow a convolution."""

    relu: bool = False
    pool: nn.MaxPool2d | None = None

    def __call__(self, out: Tensor) -> Tensor:
        # The two commute, and pooling first leaves less to rectify.
        out = out if self.pool is None else _max_pool(self.pool, out)
        return F.relu_(out) if self.relu else out


def _max_pool(pool: nn.MaxPool2d, x: Tensor) -> Tensor:
    """Maxima of strided views, where the window is simple: PyTorch's pooling also makes indices."""
    size, stride = pool.kernel_size, pool.stride
    simple = (pool.padding, pool.dilation, pool.ceil_mode) == (0, 1, False) and size in (2, 3)
    if (
        not (simple and isinstance(size, int) and isinstance(stride, int))
        or min(x.shape[2:]) < size
    ):
        return pool(x)
    for axis in (2, 3):
        x = reduce(torch.maximum, x.unfold(axis, size, stride).unbind(-1))
    return x


def without_products(
    conv: nn.Conv2d, x: Compact, filters: Tensor | None, epilogue: Epilogue
) -> Tensor:
    """The output when there is no image, no active input channel or no active filter."""
    out = x.data.new_zeros(1, conv.out_channels, *output_size(conv, *x.data.shape[2:]))
    out = epilogue(out if conv.bias is None else out + conv.bias[:, None, None])[0]
    return out[slice(None) if filters is None else filters].expand(len(x.data), -1, -1, -1).clone()


class Backend(Protocol):
    """What runs a stage: the native kernels, or PyTorch."""

    name: str

    def select(self, conv: ALSHConv2d, x: Compact) -> Tensor: ...

    def convolve(self, conv: nn.Conv2d, x: Compact, filters: Tensor | None) -> Tensor:
        """The channels-last output of the given filters, (1, k) or (N, k), after the epilogue."""


@own_layer
class Stage(nn.Module):
    """A convolution that reads only the active input channels and writes only its own (Algorithm 6)."""

    def __init__(self, name: str, conv: nn.Conv2d, kernel: Backend) -> None:
        super().__init__()
        self.name, self.conv, self.kernel = name, conv, kernel

    def forward(self, x: Tensor | Compact) -> Compact:
        if isinstance(x, Tensor):
            check_input(self.conv, x)
            x = Compact.full(x)
        filters = self.select(x)
        return Compact(self.kernel.convolve(self.conv, x, filters), filters, self.conv.out_channels)

    def select(self, x: Compact) -> Tensor | None:
        """The filters that run for this input, or None for all of them."""
        return self.kernel.select(self.conv, x) if isinstance(self.conv, ALSHConv2d) else None

    def extra_repr(self) -> str:
        return f"backend={self.kernel.name}"
