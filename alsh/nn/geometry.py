"""A convolution's padding, strides and patches, apart from its weights."""

import math
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional as F

_GOLDEN = (math.sqrt(5) - 1) / 2


def pair(value: Any) -> tuple[int, int]:
    """A size in any of the forms that PyTorch's functions take."""
    return (value[0], value[-1]) if isinstance(value, (tuple, list)) else (value, value)


def repair_attributes(layer: nn.Conv2d | nn.Linear) -> None:
    """Make a layer that was edited after construction describe what it computes."""
    if isinstance(layer, nn.Linear):
        layer.out_features, layer.in_features = layer.weight.shape
        return
    filters, channels, height, width = layer.weight.shape
    layer.out_channels, layer.in_channels = filters, channels * layer.groups
    layer.kernel_size = (height, width)
    layer.stride, layer.dilation = pair(layer.stride), pair(layer.dilation)
    if not isinstance(layer.padding, str):
        layer.padding = pair(layer.padding)


def edge_padding(conv: nn.Conv2d) -> tuple[int, int, int, int]:
    """Left, right, top and bottom, with "same" and "valid" resolved."""
    if conv.padding_mode != "zeros":  # PyTorch then ignores later changes to `padding`
        left, right, top, bottom = conv._reversed_padding_repeated_twice
        return left, right, top, bottom
    if conv.padding == "same":
        rows, columns = (
            dilation * (kernel - 1)
            for dilation, kernel in zip(pair(conv.dilation), conv.weight.shape[2:], strict=True)
        )
        return columns // 2, columns - columns // 2, rows // 2, rows - rows // 2
    rows, columns = pair(0 if conv.padding == "valid" else conv.padding)
    return columns, columns, rows, rows


def pad(conv: nn.Conv2d, x: Tensor) -> Tensor:
    mode = "constant" if conv.padding_mode == "zeros" else conv.padding_mode
    return F.pad(x, edge_padding(conv), mode)


def convolve(conv: nn.Conv2d, x: Tensor, weight: Tensor, bias: Tensor | None = None) -> Tensor:
    """Run other filters over the patches of `conv`."""
    if conv.padding_mode == "zeros":
        return F.conv2d(x, weight, bias, conv.stride, conv.padding, conv.dilation)
    return F.conv2d(pad(conv, x), weight, bias, conv.stride, 0, conv.dilation)


def output_size(conv: nn.Conv2d, height: int, width: int) -> tuple[int, int]:
    left, right, top, bottom = edge_padding(conv)
    rows, columns = (
        (padded - dilation * (kernel - 1) - 1) // stride + 1
        for padded, kernel, stride, dilation in zip(
            (height + top + bottom, width + left + right),
            conv.weight.shape[2:],
            pair(conv.stride),
            pair(conv.dilation),
            strict=True,
        )
    )
    if rows < 1 or columns < 1:
        raise ValueError(
            f"an input of {height}x{width} pixels is smaller than the {conv.kernel_size} kernel"
        )
    return rows, columns


def _sample_key(conv: nn.Conv2d, x: Tensor) -> tuple[Any, ...]:
    geometry = (conv.stride, conv.padding, conv.dilation, conv.padding_mode)
    return len(x), *x.shape[2:], x.device, *geometry


def spread_places(images: int, positions: int, count: int) -> tuple[Tensor, Tensor]:
    """The image and the position of up to `count` places, spread evenly over both."""
    steps = torch.arange(min(count, images * positions), device="cpu")  # MPS has no float64
    if len(steps) == images * positions:
        return steps // positions, steps % positions
    return steps * images // count, ((steps.double() + 0.5) * _GOLDEN % 1 * positions).long()


class PatchSample:
    """Up to `count` patches, spread evenly over the images and positions of one input shape."""

    def __init__(self, conv: nn.Conv2d, x: Tensor, count: int, shared: int = 1) -> None:
        """With `shared`, each gives way to the first of its `shared` x `shared` neighbours."""
        images, _, height, width = x.shape
        self.key = _sample_key(conv, x)
        rows, columns = output_size(conv, height, width)
        image, position = spread_places(images, rows * columns, count)
        position = position - position // columns % shared * columns - position % columns % shared
        # Padding a map of pixel numbers tells where any padding mode reads; 0 is a zero pad.
        numbers = torch.arange(1, height * width + 1, dtype=torch.float64, device="cpu")
        padded = pad(conv, numbers.view(1, 1, height, width))
        taps = F.unfold(padded, conv.kernel_size, conv.dilation, 0, conv.stride)[0].T[position]
        pixels = torch.where(taps > 0, image[:, None] * height * width + taps.long() - 1, -1)
        self.pixels = pixels.contiguous().to(x.device)  # (patches, kernel positions)
        self._index, self._inside = self.pixels.flatten().clamp(min=0), self.pixels.view(-1, 1) >= 0

    def fits(self, conv: nn.Conv2d, x: Tensor) -> bool:
        return self.key == _sample_key(conv, x)

    def take(self, x: Tensor) -> Tensor:
        """One row per patch, with channels last."""
        last, index = x.permute(0, 2, 3, 1), self._index
        if last.is_contiguous():
            taken = last.flatten(0, 2).index_select(0, index)
        else:
            height, width = x.shape[2:]
            taken = last[index // (height * width), index // width % height, index % width]
        return taken.mul_(self._inside).view(len(self.pixels), -1)
