"""The torch back end: gather the active weights, then let oneDNN convolve."""

import threading
from typing import Any

import torch
from torch import Tensor, nn

from alsh._base.ambient import uses_onednn
from alsh.inference.dynamic.stage import Epilogue, without_products
from alsh.nn.compact import Compact, gather_weight
from alsh.nn.conv import ALSHConv2d
from alsh.nn.geometry import convolve, output_size

# Output per slice of a batch: small enough to be pooled while it is still in the cache.
_CHUNK_ELEMENTS = 2**21


class _LastGather(threading.local):
    """One set of gathered weights for each calling thread. A copy starts empty."""

    entry: tuple[Any, Tensor, Tensor | None] | None = None

    def __reduce__(self) -> tuple[type, tuple[()]]:
        return type(self), ()


class TorchBackend:
    """Runs a stage with PyTorch's own operators, on any device."""

    name = "torch"

    def __init__(self, conv: nn.Conv2d, epilogue: Epilogue) -> None:
        conv.weight.data = conv.weight.data.contiguous(memory_format=torch.channels_last)
        self.epilogue = epilogue
        self._last = _LastGather()

    def select(self, conv: ALSHConv2d, x: Compact) -> Tensor:
        """The filters that the layer's own selector picks."""
        return conv.select(x)

    def convolve(self, conv: nn.Conv2d, x: Compact, filters: Tensor | None) -> Tensor:
        """The output of these filters, after the epilogue."""
        rows, columns = output_size(conv, *x.data.shape[2:])
        count = conv.out_channels if filters is None else filters.shape[1]
        if count == 0 or x.data.numel() == 0:
            return without_products(conv, x, filters, self.epilogue)
        per_image = x.per_image or (filters is not None and len(filters) > 1)
        step = 1 if per_image else max(1, _CHUNK_ELEMENTS // (count * rows * columns))
        result = None
        for start in range(0, len(x.data), step):
            if per_image or start == 0:
                weight, bias = self._gather(conv, _row(x.channels, start), _row(filters, start))
            images = x.data[start : start + step].contiguous(memory_format=torch.channels_last)
            out = self.epilogue(_convolve(conv, images, weight, bias))
            if step >= len(x.data):
                return out
            if result is None:
                result = out.new_empty(len(x.data), *out.shape[2:], count).permute(0, 3, 1, 2)
            result[start : start + step] = out
        assert result is not None
        return result

    def _gather(
        self, conv: nn.Conv2d, channels: Tensor | None, filters: Tensor | None
    ) -> tuple[Tensor, Tensor | None]:
        key = [None if index is None else index.tolist() for index in (channels, filters)]
        key += [conv.weight.dtype, conv.weight.device]  # type: ignore[list-item]
        if self._last.entry is None or self._last.entry[0] != key:
            bias = conv.bias if conv.bias is None or filters is None else conv.bias[filters]
            self._last.entry = key, gather_weight(conv.weight, filters, channels), bias
        return self._last.entry[1:]


def _convolve(conv: nn.Conv2d, x: Tensor, weight: Tensor, bias: Tensor | None) -> Tensor:
    # For one small image PyTorch passes oneDNN over for a slower im2col.
    suits = x.is_cpu and x.dtype == weight.dtype == torch.float32 and uses_onednn()
    if suits and conv.padding_mode == "zeros" and not isinstance(conv.padding, str):
        return torch.mkldnn_convolution(
            x, weight, bias, conv.padding, conv.stride, conv.dilation, 1
        )
    return convolve(conv, x, weight, bias)


def _row(index: Tensor | None, image: int) -> Tensor | None:
    return None if index is None else index[min(image, len(index) - 1)]
