"""A convolution's padding, strides and patches, apart from its weights."""

import math

import torch
from torch import Tensor, nn
from torch.nn import functional as F

_GOLDEN = (math.sqrt(5) - 1) / 2


def edge_padding(conv: nn.Conv2d) -> tuple[int, int, int, int]:
    """Left, right, top and bottom, with "same" and "valid" resolved."""
    left, right, top, bottom = conv._reversed_padding_repeated_twice
    return left, right, top, bottom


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
            conv.kernel_size,
            conv.stride,
            conv.dilation,
            strict=True,
        )
    )
    if rows < 1 or columns < 1:
        raise ValueError(
            f"an input of {height}x{width} pixels is smaller than the {conv.kernel_size} kernel"
        )
    return rows, columns


class PatchSample:
    """Up to `count` patches, spread evenly over the images and positions of one input shape."""

    def __init__(self, conv: nn.Conv2d, x: Tensor, count: int) -> None:
        images, _, height, width = x.shape
        self.key = (images, height, width, x.device)
        rows, columns = output_size(conv, height, width)
        positions = rows * columns
        steps = torch.arange(min(count, images * positions))
        if len(steps) == images * positions:
            image, position = steps // positions, steps % positions
        else:
            image = steps * images // count
            position = ((steps.double() + 0.5) * _GOLDEN % 1 * positions).long()
        # Padding a map of pixel numbers tells where any padding mode reads; 0 is a zero pad.
        numbers = torch.arange(1, height * width + 1, dtype=torch.float64)
        padded = pad(conv, numbers.view(1, 1, height, width))
        taps = F.unfold(padded, conv.kernel_size, conv.dilation, 0, conv.stride)[0].T[position]
        pixels = torch.where(taps > 0, image[:, None] * height * width + taps.long() - 1, -1)
        self.pixels = pixels.contiguous().to(x.device)  # (patches, kernel positions)
        self._index, self._inside = self.pixels.flatten().clamp(min=0), self.pixels.view(-1, 1) >= 0

    def fits(self, x: Tensor) -> bool:
        return self.key == (len(x), *x.shape[2:], x.device)

    def take(self, x: Tensor) -> Tensor:
        """One row per patch, with channels last."""
        last, index = x.permute(0, 2, 3, 1), self._index
        if last.is_contiguous():
            taken = last.flatten(0, 2).index_select(0, index)
        else:
            height, width = x.shape[2:]
            taken = last[index // (height * width), index // width % height, index % width]
        return taken.mul_(self._inside).view(len(self.pixels), -1)
