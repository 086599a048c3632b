"""Differentiable layers on our own kernels, for training on a CPU.

PyTorch's fp32 convolutions are direct. Winograd's algorithm needs a quarter to a sixth of their
multiplications, forward and backward, and its rounding error stays far below bf16's.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache
from typing import Any

import torch
from torch import Tensor
from torch.autograd.function import once_differentiable
from torch.nn import functional as F
from torch.overrides import TorchFunctionMode

from alsh._base import extension
from alsh.nn.geometry import pair

_MOST_POINTS = 11  # the rounding error grows quickly with more
_TILES_AT_ONCE = 128  # enough to repay transforming the filters, and few enough for the cache
_MOST_UNFOLDED_CHANNELS = 4
_WIDEST_VECTOR = 16
_PLAIN = (1, 1)


@dataclass(frozen=True)
class Layer:
    """What `fused_layer` does besides multiplying."""

    stride: int = 1
    padding: int = 0
    filters: Tensor | None = None  # the rows of the weight that run, if not all
    channels: Tensor | None = None  # its input channels that the input holds, if not all
    pool: tuple[int, int] = _PLAIN  # a max-pool's window and stride
    rectifies: bool = False


def can_fuse(
    x: Tensor, weight: Tensor, stride: Any, padding: Any, dilation: Any, groups: int
) -> bool:
    """Whether `fused_layer` takes the convolution that has these arguments."""
    if extension.native is None or x.ndim != 4 or not x.numel() or isinstance(padding, str):
        return False
    if any(t.dtype != torch.float32 or t.device.type != "cpu" for t in (x, weight)):
        return False
    sides = x.shape[2:], weight.shape[2:], pair(stride), pair(padding)
    if any(a != b for a, b in sides) or pair(dilation) != _PLAIN or groups != 1:
        return False
    side, padding = weight.shape[2], pair(padding)[0]
    if _unfolds(x, weight):
        return padding <= side <= x.shape[2] + 2 * padding
    return side in (1, 3, 5) and pair(stride) == _PLAIN and padding == side // 2


def fused_layer(x: Tensor, weight: Tensor, bias: Tensor | None, layer: Layer) -> Tensor:
    """A convolution of the layer's filters and channels, then its max-pool, then its ReLU."""
    last = _Fused.apply(x.permute(0, 2, 3, 1), weight, bias, layer, _unfolds(x, weight))
    return last.permute(0, 3, 1, 2)


def winograd_conv2d(x: Tensor, weight: Tensor, bias: Tensor | None) -> Tensor:
    """A convolution with stride 1 and the padding that keeps the size."""
    return _conv2d(x, weight, bias, padding=weight.shape[2] // 2)


class WinogradConvolutions(TorchFunctionMode):
    """A context in which any model's convolutions run as `fused_layer`, where they can."""

    def __torch_function__(
        self,
        func: Callable[..., Any],
        types: Any,
        args: Sequence[Any] = (),
        kwargs: dict[str, Any] | None = None,
    ) -> Any:
        return (_conv2d if func is torch.conv2d else func)(*args, **(kwargs or {}))


def _conv2d(
    input: Tensor,
    weight: Tensor,
    bias: Tensor | None = None,
    stride: Any = 1,
    padding: Any = 0,
    dilation: Any = 1,
    groups: int = 1,
) -> Tensor:
    fits = can_fuse(input, weight, stride, padding, dilation, groups)
    if fits and input.shape[1] == weight.shape[1]:  # PyTorch explains a mismatch
        return fused_layer(input, weight, bias, Layer(pair(stride)[0], pair(padding)[0]))
    return F.conv2d(input, weight, bias, stride, padding, dilation, groups)


def _unfolds(x: Tensor, weight: Tensor) -> bool:
    """A first layer has too few channels to repay transforms, and needs no gradient of its input."""
    return x.shape[1] == weight.shape[1] <= _MOST_UNFOLDED_CHANNELS and not x.requires_grad


@cache
def _tiling(size: int, side: int) -> dict[str, Any]:
    """The tile for square maps of this size, and the three matrices that lead to its points."""
    if (size, side) == (2, 3):  # the padding leaves a Toeplitz product, which needs three points
        tile, points = 2, 3
        of_input = torch.tensor([[0, 1, 1, 0], [0, 0, 1, 0], [0, 1, 0, 0]])
        of_filter = torch.tensor([[0, 1, 0], [0, -1, 1], [1, -1, 0]])
        of_output = torch.tensor([[1, 1], [1, 0], [0, 1]])
    else:  # Toom-Cook, with points at even angles, which keeps the matrices well conditioned
        tiles = range(1, _MOST_POINTS - side + 2)
        tile = min(tiles, key=lambda tile: math.ceil(size / tile) * (tile + side - 1))
        points = tile + side - 1
        angles = torch.arange(points, dtype=torch.float64)[:, None] * torch.pi / points

        def evaluation(terms: int) -> Tensor:
            powers = torch.arange(terms)
            return angles.cos() ** powers.flip(0) * angles.sin() ** powers

        of_input = evaluation(points).inverse().T
        of_filter, of_output = evaluation(side), evaluation(tile)
    matrices = {"of_input": of_input, "of_filter": of_filter, "of_output": of_output}
    return {"tile": tile, "points": points} | _arrays(**{k: m.float() for k, m in matrices.items()})


def _arrays(**tensors: Tensor | None) -> dict[str, Any]:
    return {k: t.detach().contiguous().numpy() for k, t in tensors.items() if t is not None}


class _Fused(torch.autograd.Function):
    """On channels-last maps, (images, rows, columns, channels)."""

    @staticmethod
    def forward(
        ctx: Any, x: Tensor, weight: Tensor, bias: Tensor | None, layer: Layer, unfolds: bool
    ) -> Tensor:
        side, (window, step) = weight.shape[2], layer.pool
        size = (x.shape[1] + 2 * layer.padding - side) // layer.stride + 1
        if unfolds:
            scheme = {"stride": layer.stride, "padding": layer.padding}
        else:
            scheme = _tiling(size, side) if side > 1 else {}
        tiles = math.ceil(size / scheme.get("tile", 1)) ** 2
        groups = math.ceil(len(x) / max(torch.get_num_threads(), _TILES_AT_ONCE // tiles))
        pooled = (size - window) // step + 1
        filters = len(weight if layer.filters is None else layer.filters)
        y = x.new_empty(len(x), pooled, pooled, filters)
        choices = None
        if layer.rectifies or window > 1:
            whole_vectors = filters + -filters % _WIDEST_VECTOR
            choices = torch.empty(*y.shape[:3], whole_vectors, dtype=torch.uint8)
        ctx.save_for_backward(x := x.contiguous(), weight)
        ctx.shared = scheme | {
            "pool": window,
            "pool_stride": step,
            "rectifies": layer.rectifies,
            "images_at_once": math.ceil(len(x) / groups),
            **_arrays(
                choices=choices,
                filters=None if layer.filters is None else layer.filters[None],
                channels=None if layer.channels is None else layer.channels[None],
            ),
        }
        arrays = _arrays(input=x, output=y, weight=weight.permute(0, 2, 3, 1), bias=bias)
        extension.call("train_forward", **arrays, **ctx.shared)
        return y

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        x, weight = ctx.saved_tensors
        weight, wanted = weight.permute(0, 2, 3, 1), ctx.needs_input_grad
        of_input = torch.empty_like(x) if wanted[0] else None
        of_weight = weight.new_zeros(weight.shape) if wanted[1] else None
        of_bias = weight.new_zeros(len(weight)) if wanted[2] else None
        arrays = _arrays(input=x, output=gradient, weight=weight)
        arrays |= _arrays(input_gradient=of_input, weight_gradient=of_weight, bias_gradient=of_bias)
        extension.call("train_backward", **arrays, **ctx.shared)
        of_weight = None if of_weight is None else of_weight.permute(0, 3, 1, 2)
        return of_input, of_weight, of_bias, None, None
