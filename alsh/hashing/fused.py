"""Runs a spinner's whole chain of blocks as one native call."""

import math
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from alsh._base import extension
from alsh.hashing.blocks import Diagonal, Hadamard, Permutation, Shifted

RowMap = Callable[[Any, Any, int], bool]  # (input, output, threads), on NumPy arrays of rows
_PARTS = ["order", "diagonal", "hadamard", "spectrum"]  # of a stage, as the kernel applies them


def can_call_natively(x: Tensor) -> bool:
    """Whether the kernels can take x, with no gradient, trace or transform that they would escape."""
    return (
        type(x) is Tensor
        and x.dtype == torch.float32
        and x.is_cpu
        and extension.native is not None
        and not (x.requires_grad and torch.is_grad_enabled())
        and not (torch.compiler.is_compiling() or torch._C._is_tracing())
        and not torch._C._are_functorch_transforms_active()
        and x.numel() > 0
    )


def fuse(chain: Iterable[nn.Module], size: int, inputs: int, outputs: int) -> RowMap | None:
    """None if the kernel lacks one of the blocks, or the size."""
    if size < 16 or size & (size - 1):
        return None
    stages: list[dict[str, Any]] = []
    for block in chain:
        if (parts := _parts_of(block, size)) is None:
            return None
        for name, value in parts.items():
            if not stages or _PARTS.index(name) <= max(map(_PARTS.index, stages[-1])):
                stages.append({})
            stages[-1][name] = value
    whole = {"stages": stages, "size": size, "inputs": inputs, "outputs": outputs}
    if any("spectrum" in stage for stage in stages):
        whole |= {"twiddles": _split(_twiddles(size)), "twist": _split(_twist(size))}
    return extension.call("make_spinner", parts=whole)


def _parts_of(block: nn.Module, size: int) -> dict[str, Any] | None:
    if any(not x.is_cpu or x.dtype not in (torch.float32, torch.long) for x in block.buffers()):
        return None
    if type(block) is Hadamard:
        return {"hadamard": True}
    if type(block) is Diagonal:
        return {"diagonal": block.values.detach().contiguous().numpy()}
    if type(block) is Permutation:
        return {"order": block.order.contiguous().numpy()}
    if type(block) is not Shifted:
        return None
    spectrum = {"spectrum": _split(_spectrum(block, size))}
    if block.kind == "hankel":  # a Toeplitz matrix with its columns reversed
        return {"order": np.tile(np.arange(size)[::-1], (len(block.values), 1))} | spectrum
    return spectrum


def _spectrum(block: Shifted, n: int) -> Any:
    """A Toeplitz product is part of a product modulo z^2n + 1, which real polynomials have modulo
    z^n - i too. The twist turns that into a cyclic convolution of n complex numbers."""
    v, lag = block.values.detach().numpy().astype(np.float64), np.arange(n)
    if block.kind == "toeplitz":
        below, above = v[:, n - 1 - lag], v[:, (2 * n - 1 - lag) % (2 * n - 1)]
    elif block.kind == "hankel":
        below, above = v[:, n - 1 + lag], v[:, lag - 1]
    else:
        below = above = v[:, -lag]
        below = below * np.where(lag > 0, -1, 1) if block.kind == "skew-circulant" else below
    # below[k] is the entry k under the diagonal, and above[k] the entry n - k over it.
    spectrum = np.fft.fft((below - 1j * above * (lag > 0)) * _twist(n)) / n
    return spectrum[:, lag.reshape([2] * (n.bit_length() - 1)).T.flatten()]


def _twist(n: int) -> Any:
    return np.exp(0.5j * math.pi * np.arange(n) / n)


def _twiddles(n: int) -> Any:
    """Each stage's from its half length on; then for the stages within a vector, by lane."""
    halves, lanes = 2 ** np.arange(n.bit_length() - 1), np.arange(16)
    angles: list[Any] = [[0], *(np.arange(half) / half for half in halves)]
    angles += [(lanes & half > 0) * (lanes % half) / half for half in halves[:4]]
    return np.exp(-1j * math.pi * np.concatenate(angles))


def _split(values: Any) -> Any:
    return np.ascontiguousarray(np.stack([values.real, values.imag], -2), np.float32)
