"""The fast Walsh-Hadamard transform."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from alsh._base import extension

_RADIX = 32


def fwht(x: Tensor) -> Tensor:
    """Orthonormal, in Sylvester's order, over the last dimension, whose size is a power of two."""
    size = int(x.shape[-1]) if x.dim() else 0
    if size < 1 or size & (size - 1):
        raise ValueError(
            f"the last dimension must be a power of two, not {size}; pad it with zeros"
        )
    if not x.is_floating_point():
        raise ValueError(f"fwht needs a floating-point tensor, not {x.dtype}")
    native = extension.native and x.is_cpu and x.dtype == torch.float32
    recorded = torch.compiler.is_compiling() or torch.jit.is_tracing()  # neither sees the kernel
    if not native or recorded or size < 16 or x.numel() == 0:
        return _by_small_products(x)
    return _Native.apply(x) if x.requires_grad and torch.is_grad_enabled() else _natively(x)


def padded_size(size: int) -> int:
    return 1 << (size - 1).bit_length()


def _natively(x: Tensor) -> Tensor:
    rows = x.detach().contiguous().numpy().reshape(-1, x.shape[-1])
    out = np.empty_like(rows)
    extension.call("hadamard", input=rows, output=out)
    return torch.from_numpy(out.reshape(x.shape))


class _Native(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, x: Tensor) -> Tensor:
        return _natively(x)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> Tensor:  # type: ignore[override]
        return fwht(gradient)  # the matrix is symmetric


def _by_small_products(x: Tensor) -> Tensor:
    """H is a Kronecker product of smaller ones, so a few matrix products apply it."""
    left = int(x.shape[-1])
    pair = x.new_tensor([[1, 1], [1, -1]])
    while left > 1:
        radix = min(_RADIX, left)
        small = pair
        while len(small) < radix:
            small = torch.kron(small, pair)
        x = (
            (x.unflatten(-1, (-1, radix)) @ (small / math.sqrt(radix)))
            .transpose(-1, -2)
            .flatten(-2)
        )
        left //= radix
    return x
