"""Differentiable Winograd convolution, for training on CPUs that have no bf16.

PyTorch's fp32 CPU convolutions are direct. This needs a half to a sixth of their multiplications,
forward and backward, and its rounding error stays far below bf16's.
"""

from collections.abc import Callable, Sequence
from functools import cache
from itertools import product
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional as F
from torch.overrides import TorchFunctionMode

_MOST_POINTS = 11  # the rounding error grows quickly with more
_LEAST_WORK = 160  # MACs for each value read or written; below it the transforms cost too much
_TILES_AT_ONCE = 512  # enough for a fast matrix product, and few enough for the cache


class WinogradConvolutions(TorchFunctionMode):
    """Within it, the convolutions that gain run as `winograd_conv2d`, and the rest as they would."""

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
    side = weight.shape[2]
    if (
        input.ndim == 4
        and weight.shape[2:] in ((3, 3), (5, 5))
        and weight.numel() > _LEAST_WORK * sum(weight.shape[:2])
        and input.shape[2] == input.shape[3] >= side - 1
        and padding in (side // 2, (side // 2, side // 2))
        and all(setting in (1, (1, 1)) for setting in (stride, dilation, groups))
    ):
        return winograd_conv2d(input, weight, bias)
    return F.conv2d(input, weight, bias, stride, padding, dilation, groups)


def winograd_conv2d(x: Tensor, weight: Tensor, bias: Tensor | None) -> Tensor:
    """Square maps and odd square filters, with stride 1 and the padding that keeps the size."""
    size, (filters, channels, side, _) = x.shape[2], weight.shape
    tile = min(range(side - 1, _MOST_POINTS - side + 2), key=lambda t: _points(size, t, side))
    across, points = -(-size // tile), tile + side - 1
    to_points, filter_to_points, from_points = _transforms(tile, side, x.dtype)
    taps = weight.permute(2, 3, 1, 0).reshape(side**2, -1)
    transformed = (filter_to_points @ taps).view(points**2, channels, filters)
    outputs = []
    for images in x.permute(0, 2, 3, 1).split(max(1, _TILES_AT_ONCE // across**2)):
        tiles = _on_both_axes(to_points, _Tiles.apply(images, tile, side))
        y = _on_both_axes(from_points, tiles.view(points**2, -1, channels).bmm(transformed))
        y = y.view(tile, tile, -1, across, across, filters).permute(2, 3, 0, 4, 1, 5)
        outputs.append(y.reshape(-1, across * tile, across * tile, filters)[:, :size, :size])
    y = torch.cat(outputs) if len(outputs) > 1 else outputs[0].contiguous()
    return (y if bias is None else y + bias).permute(0, 3, 1, 2)


def _points(size: int, tile: int, side: int) -> int:
    """Multiplications along one axis."""
    return -(-size // tile) * (tile + side - 1)


@cache
def _transforms(tile: int, side: int, dtype: torch.dtype) -> tuple[Tensor, Tensor, Tensor]:
    """Toom-Cook's matrices, with points at even angles, which keeps them well conditioned."""
    points = tile + side - 1
    angles = torch.arange(points, dtype=torch.float64)[:, None] * torch.pi / points

    def evaluation(terms: int) -> Tensor:
        powers = torch.arange(terms)
        return angles.cos() ** powers.flip(0) * angles.sin() ** powers

    of_filter = torch.kron(evaluation(side), evaluation(side))
    return (
        evaluation(points).inverse().T.to(dtype),
        of_filter.to(dtype),
        evaluation(tile).T.to(dtype),
    )


def _on_both_axes(matrix: Tensor, tiles: Tensor) -> Tensor:
    rows, points = matrix.shape
    once = matrix @ tiles.view(points, -1)
    return matrix.expand(rows, -1, -1).bmm(once.view(rows, points, -1))


class _Tiles(torch.autograd.Function):
    """Overlapping tiles of channels-last images. `unfold` does the same, with a slow backward."""

    @staticmethod
    def forward(ctx: Any, images: Tensor, tile: int, side: int) -> Tensor:
        size, before = images.shape[1], side // 2
        padded = F.pad(images, (0, 0, *(before, before + -size % tile) * 2))
        ctx.layout = padded.shape, slice(before, before + size), tile, side
        return _windows(padded, tile, side).contiguous()

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None, None]:
        shape, inside, tile, side = ctx.layout
        padded = gradient.new_zeros(shape)
        windows = _windows(padded, tile, side)
        for part in product((slice(tile), slice(tile, None)), repeat=2):  # none overlaps itself
            windows[part].add_(gradient[part])
        return padded[:, inside, inside], None, None


def _windows(padded: Tensor, tile: int, side: int) -> Tensor:
    """By row and column within a tile, then by image, the tile's row and column, and channel."""
    points = tile + side - 1
    return padded.unfold(1, points, tile).unfold(2, points, tile).permute(4, 5, 0, 1, 2, 3)
