"""The native back end: weights are packed once, and read in place through lists of indices."""

import math
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor, nn
from torch.nn.modules.utils import _pair

from alsh import _extension
from alsh.inference.engine.candidates import Kernel, lanes
from alsh.inference.engine.packing import filter_transform
from alsh.inference.native_selection import native_selector, pixels_of, rows_of
from alsh.inference.stage import Epilogue, without_products
from alsh.nn.compact import Compact
from alsh.nn.conv import ALSHConv2d
from alsh.nn.geometry import edge_padding, output_size, pad

_DIRECT, _WINOGRAD = Kernel("direct"), Kernel("winograd", 6)


class NativeKernel:
    name = "native"

    def __init__(self, conv: nn.Conv2d, epilogue: Epilogue, choice: Kernel) -> None:
        self.epilogue, self.choice = epilogue, choice
        self.winograd = choice == _WINOGRAD
        self.weights = _pack(conv.weight.detach(), choice)
        bias = conv.weight.new_zeros(conv.out_channels) if conv.bias is None else conv.bias
        self.bias = bias.detach().contiguous().numpy()
        left, _, top, _ = edge_padding(conv) if conv.padding_mode == "zeros" else (0, 0, 0, 0)
        self.window = (*conv.kernel_size, *conv.stride, *conv.dilation, top, left)
        self.pool_window = None if epilogue.pool is None else _window_of(epilogue.pool)
        self.fused_pool = (
            self.winograd
            and epilogue.pool is not None
            and not epilogue.pool.ceil_mode
            and self.pool_window == (2, 2, 2, 2, 1, 1, 0, 0)
        )
        self.selector = native_selector(conv) if isinstance(conv, ALSHConv2d) else None
        self._pooled_size: tuple[Any, ...] = (None, None)

    @staticmethod
    def can_run(choice: Kernel, conv: nn.Conv2d) -> bool:
        if choice == _WINOGRAD:
            return (conv.kernel_size, conv.stride, conv.dilation) == ((3, 3), (1, 1), (1, 1))
        return choice == _DIRECT or (choice.kind == "sparse" and conv.dilation[1] == 1)

    def select(self, conv: ALSHConv2d, x: Compact) -> Tensor:
        chosen = self.selector(conv, x) if self.selector and x.data.numel() else None
        return conv.select(x) if chosen is None else chosen

    def convolve(self, conv: nn.Conv2d, x: Compact, filters: Tensor | None) -> Tensor:
        count = conv.out_channels if filters is None else filters.shape[1]
        if count == 0 or x.data.numel() == 0:
            return without_products(conv, x, filters, self.epilogue)
        size = output_size(conv, *x.data.shape[2:])
        pooled = self._size_after_pool(size)
        images = pixels_of(x.data if conv.padding_mode == "zeros" else pad(conv, x.data))
        out = np.empty((len(images), *pooled, count), np.float32)
        if self.pool_window is None or self.fused_pool:
            self._run(images, rows_of(x.channels), x.total, rows_of(filters), out)
        else:  # a few images at a time, so that they are pooled while still in the cache
            step = min(len(images), 2 * torch.get_num_threads())
            unpooled = np.empty((step, *size, count), np.float32)
            for start in range(0, len(images), step):
                part = slice(start, start + step)
                some = unpooled[: len(images[part])]
                self._run(
                    images[part], rows_of(x.channels, part), x.total, rows_of(filters, part), some
                )
                _extension.call("max_pool", some, out[part], self.pool_window)
        return torch.from_numpy(out.transpose(0, 3, 1, 2))

    def _run(self, images: Any, channels: Any, total: int, filters: Any, out: Any) -> None:
        if self.choice.kind == "sparse":
            arrays = (images, channels, self.weights, self.bias, filters, out)
            sweep = (self.choice.panel, self.choice.block)
            _extension.call("convolve_active", *arrays, self.window, *sweep, self.epilogue.relu)
            return
        flags = (self.winograd, self.epilogue.relu, self.fused_pool)
        _extension.call(
            "convolve",
            images,
            channels,
            total,
            self.weights,
            self.bias,
            filters,
            out,
            self.window,
            *flags,
        )

    def _size_after_pool(self, size: tuple[int, int]) -> tuple[int, ...]:
        known = self._pooled_size  # read once: another thread may put its own in place
        if known[0] != size:
            known = size, tuple(self.epilogue(torch.zeros(1, 1, *size)).shape[2:])
            self._pooled_size = known
        return known[1]


def _window_of(pool: nn.MaxPool2d) -> tuple[int, ...]:
    parts = (pool.kernel_size, pool.stride or pool.kernel_size, pool.dilation, pool.padding)
    return tuple(value for part in parts for value in (_pair(part) * 2)[:2])


def usual_choice(conv: nn.Conv2d, height: int, width: int) -> Kernel:
    """On a small map, Winograd's few tiles leave most of each vector empty."""
    tiles = math.ceil(height / 4) * math.ceil(width / 4)
    pays = 36 * math.ceil(tiles / lanes()) < 9 * math.ceil(height * width / lanes())
    return _WINOGRAD if pays and NativeKernel.can_run(_WINOGRAD, conv) else _DIRECT


def _pack(weight: Tensor, choice: Kernel) -> NDArray[np.float32]:
    if choice.kind == "sparse":
        return np.ascontiguousarray(weight.permute(2, 3, 1, 0).numpy())
    if choice == _WINOGRAD:
        g = filter_transform(6, 3)
        rows = (torch.kron(g, g).float() @ weight.flatten(2).flatten(0, 1).T).unflatten(
            1, weight.shape[:2]
        )
    else:
        rows = weight.permute(0, 2, 3, 1).flatten(1)[None]
    # Rows a multiple of 512 bytes apart would fight over the same cache sets. NumPy allocates
    # here and for outputs because it asks for huge pages.
    length = rows.shape[2]
    packed = np.zeros((*rows.shape[:2], length + 16 * (length % 128 == 0)), np.float32)
    packed[:, :, :length] = rows.numpy()
    return packed
