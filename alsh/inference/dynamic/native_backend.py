"""The native back end: weights are packed once, and read in place through lists of indices."""

import math
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor, nn

from alsh._base import extension
from alsh.inference.dynamic.native_selection import native_selector, pixels_of, rows_of
from alsh.inference.dynamic.stage import Epilogue, without_products
from alsh.inference.static.kernels import Kernel
from alsh.inference.static.kernels.winograd import at_points
from alsh.inference.static.packing import lanes
from alsh.nn.compact import Compact
from alsh.nn.conv import ALSHConv2d
from alsh.nn.geometry import edge_padding, output_size, pad, pair
from alsh.runtime.ops import Window

_DIRECT, _WINOGRAD = Kernel("direct"), Kernel("winograd", 6)


class NativeBackend:
    """Runs a stage with the C++ kernels."""

    name = "native"

    def __init__(self, conv: nn.Conv2d, epilogue: Epilogue, choice: Kernel) -> None:
        self.epilogue, self.choice = epilogue, choice
        self.winograd = choice == _WINOGRAD
        self.weights = _pack(conv.weight.detach(), choice)
        bias = conv.weight.new_zeros(conv.out_channels) if conv.bias is None else conv.bias
        self.bias = bias.detach().contiguous().numpy()
        left, _, top, _ = edge_padding(conv) if conv.padding_mode == "zeros" else (0, 0, 0, 0)
        sizes = pair(conv.kernel_size), pair(conv.stride), pair(conv.dilation)
        self.window = Window(*sizes, before=(top, left)).native
        pool = None if epilogue.pool is None else _window_of(epilogue.pool)
        self.pool_window = None if pool is None or pool.dilation != (1, 1) else pool.native
        self.fused_pool = self.winograd and pool == Window((2, 2), (2, 2))
        self.selector = native_selector(conv) if isinstance(conv, ALSHConv2d) else None
        self._pooled_size: tuple[Any, ...] = (None, None)

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        for name in ("window", "pool_window"):
            if isinstance(old := state[name], tuple):  # pickled by 0.2.0
                setattr(self, name, Window(old[:2], old[2:4], old[4:6], old[6:]).native)
        if self.pool_window and _window_of(state["epilogue"].pool).dilation != (1, 1):
            self.pool_window = None

    @staticmethod
    def can_run(choice: Kernel, conv: nn.Conv2d) -> bool:
        """Whether a stage with this convolution can use this kernel."""
        if choice == _WINOGRAD:
            return (conv.kernel_size, conv.stride, conv.dilation) == ((3, 3), (1, 1), (1, 1))
        return choice == _DIRECT or (choice.kind == "sparse" and conv.dilation[1] == 1)

    def select(self, conv: ALSHConv2d, x: Compact) -> Tensor:
        """The filters for this input, hashed natively where the selector allows that."""
        chosen = self.selector(conv, x) if self.selector and x.data.numel() else None
        return conv.select(x) if chosen is None else chosen

    def convolve(self, conv: nn.Conv2d, x: Compact, filters: Tensor | None) -> Tensor:
        """The output of these filters, after the epilogue."""
        count = conv.out_channels if filters is None else filters.shape[1]
        if count == 0 or x.data.numel() == 0:
            return without_products(conv, x, filters, self.epilogue)
        size = output_size(conv, *x.data.shape[2:])
        pooled = size if self.pool_window is None else self._size_after_pool(size)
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
                extension.call("max_pool", input=some, output=out[part], window=self.pool_window)
        result = torch.from_numpy(out.transpose(0, 3, 1, 2))
        dilated = self.epilogue.pool if self.pool_window is None else None
        return result if dilated is None else dilated(result)

    def _run(self, images: Any, channels: Any, total: int, filters: Any, out: Any) -> None:
        given = {"input": images, "channels": channels, "filters": filters, "output": out}
        given |= {"weights": self.weights, "bias": self.bias, "window": self.window}
        given["relu"] = self.epilogue.relu
        if self.choice.kind == "sparse":
            sweep = {"panel": self.choice.panel, "block": self.choice.block}
            extension.call("convolve_sparse", **given, **sweep)
        else:
            flags = {"winograd": self.winograd, "pool": self.fused_pool}
            extension.call("convolve", all_channels=total, **given, **flags)

    def _size_after_pool(self, size: tuple[int, int]) -> tuple[int, ...]:
        known = self._pooled_size  # read once: another thread may put its own in place
        if known[0] != size:
            known = size, tuple(self.epilogue(torch.zeros(1, 1, *size)).shape[2:])
            self._pooled_size = known
        return known[1]


def _window_of(pool: nn.MaxPool2d) -> Window:
    size, stride = pair(pool.kernel_size), pair(pool.stride or pool.kernel_size)
    return Window(size, stride, pair(pool.dilation), pair(pool.padding), ceil_mode=pool.ceil_mode)


def usual_choice(conv: nn.Conv2d, height: int, width: int) -> Kernel:
    """On a small map, Winograd's few tiles leave most of each vector empty."""
    tiles = math.ceil(height / 4) * math.ceil(width / 4)
    pays = 36 * math.ceil(tiles / lanes()) < 9 * math.ceil(height * width / lanes())
    return _WINOGRAD if pays and NativeBackend.can_run(_WINOGRAD, conv) else _DIRECT


def _pack(weight: Tensor, choice: Kernel) -> NDArray[np.float32]:
    if choice.kind == "sparse":
        return np.ascontiguousarray(weight.permute(2, 3, 1, 0).numpy())
    if choice == _WINOGRAD:
        rows = at_points(weight.flatten(2).flatten(0, 1).T, 6).unflatten(1, weight.shape[:2])
    else:
        rows = weight.permute(0, 2, 3, 1).flatten(1)[None]
    # Rows a multiple of 512 bytes apart would fight over the same cache sets. NumPy allocates
    # here and for outputs because it asks for huge pages.
    length = rows.shape[2]
    packed = np.zeros((*rows.shape[:2], length + 16 * (length % 128 == 0)), np.float32)
    packed[:, :, :length] = rows.numpy()
    return packed
