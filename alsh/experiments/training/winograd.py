"""Differentiable Winograd convolution, for training on CPUs that have no bf16.

PyTorch's fp32 CPU convolutions are direct. This needs a half to a sixth of their multiplications,
forward and backward, and its rounding error stays far below bf16's.
"""

import math
from collections.abc import Callable, Sequence
from functools import cache
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn import functional as F
from torch.overrides import TorchFunctionMode

from alsh import _extension

_MOST_POINTS = 11  # the rounding error grows quickly with more
_LEAST_WORK = 60  # MACs for each value read or written; below it the transforms cost too much
_TILES_AT_ONCE = 320  # enough for a fast matrix product, and few enough for the cache


class WinogradConvolutions(TorchFunctionMode):
    """A context in which large convolutions run as `winograd_conv2d`."""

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
    size, side = x.shape[2], weight.shape[2]
    if _extension.native is None or x.dtype != torch.float32:
        return F.conv2d(x, weight, bias, padding=side // 2)
    of_input, of_filter, of_output = _tilings(size, side)
    transformed = _Transform.apply(weight.permute(0, 2, 3, 1), of_filter, True)
    outputs = []
    for images in x.permute(0, 2, 3, 1).split(max(1, _TILES_AT_ONCE // of_input.per_image)):
        products = _Product.apply(_Transform.apply(images, of_input, True), transformed)
        outputs.append(_Transform.apply(products, of_output, False))
    y = torch.cat(outputs) if len(outputs) > 1 else outputs[0]
    return (y if bias is None else y + bias).permute(0, 3, 1, 2)


class _Tiling(NamedTuple):
    """How square channels-last images are cut into tiles, and each tile taken to the points."""

    matrix: Tensor  # (points, pixels along a tile)
    size: int
    step: int
    padding: int = 0

    @property
    def per_image(self) -> int:
        return math.ceil(self.size / self.step) ** 2


@cache
def _tilings(size: int, side: int) -> tuple[_Tiling, _Tiling, _Tiling]:
    """Toom-Cook's matrices, with points at even angles, which keeps them well conditioned."""
    tiles = range(side - 1, _MOST_POINTS - side + 2)
    tile = min(tiles, key=lambda tile: math.ceil(size / tile) * (tile + side - 1))
    points = tile + side - 1
    angles = torch.arange(points, dtype=torch.float64)[:, None] * torch.pi / points

    def evaluation(terms: int) -> Tensor:
        powers = torch.arange(terms)
        return angles.cos() ** powers.flip(0) * angles.sin() ** powers

    return (
        _Tiling(evaluation(points).inverse().T.float(), size, tile, side // 2),
        _Tiling(evaluation(side).float(), side, side),
        _Tiling(evaluation(tile).float(), size, tile),
    )


class _Transform(torch.autograd.Function):
    """Images to (points, tiles, channels), or the transpose of that, which is also its gradient."""

    @staticmethod
    def forward(ctx: Any, x: Tensor, tiling: _Tiling, to_points: bool) -> Tensor:
        ctx.back = tiling, not to_points
        (points, side), x = tiling.matrix.shape, x.detach().contiguous()
        if to_points:
            images, values = x, x.new_empty(points**2, len(x) * tiling.per_image, x.shape[3])
        else:
            shape = x.shape[1] // tiling.per_image, tiling.size, tiling.size, x.shape[2]
            images, values = x.new_zeros(shape) if tiling.step < side else x.new_empty(shape), x
        matrix = (tiling.matrix.T if to_points else tiling.matrix).contiguous()
        arrays = {"images": images.numpy(), "values": values.numpy(), "matrix": matrix.numpy()}
        places = {"step": tiling.step, "padding": tiling.padding}
        _extension.call("transform_tiles", **arrays, **places, to_points=to_points)
        return values if to_points else images

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None, None]:
        return _Transform.apply(gradient, *ctx.back), None, None


class _Product(torch.autograd.Function):
    """`tiles @ filters.mT`. PyTorch's own gradient for the filters would need a slow transpose."""

    @staticmethod
    def forward(ctx: Any, tiles: Tensor, filters: Tensor) -> Tensor:
        ctx.save_for_backward(tiles, filters)
        return tiles.bmm(filters.mT)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, Tensor | None]:
        (tiles, filters), (of_tiles, of_filters) = ctx.saved_tensors, ctx.needs_input_grad
        return (
            gradient.bmm(filters) if of_tiles else None,
            gradient.mT.bmm(tiles) if of_filters else None,
        )
