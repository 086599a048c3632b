"""Trains sequential models on only their active channels (Algorithm 6)."""

from contextlib import nullcontext
from typing import Any, TypeGuard

import torch
from torch import Tensor, nn

from alsh.experiments.training.winograd import Layer, WinogradConvolutions, can_fuse, fused_layer
from alsh.nn.compact import Compact
from alsh.nn.conv import ALSHConv2d
from alsh.nn.geometry import output_size, pair

# These treat each channel alone, and leave a zero one zero.
_KEEP_ZEROS = (nn.ReLU, nn.MaxPool2d, nn.Tanh, nn.Softshrink, nn.Hardshrink, nn.Identity)
_LARGEST_POOL = 15


def layers_in_order(model: nn.Module) -> list[nn.Module]:
    """The modules that a model of nested Sequentials calls. Any other model is one layer."""
    if type(model) is not nn.Sequential or _has_hooks(model):
        return [model]
    return [layer for child in model for layer in layers_in_order(child)]


class SharingActiveSets(nn.Module):
    """The outputs and parameter gradients of `model`, without the products with zero channels.

    Its first `skipped` layers are left out, for inputs that have been through them already. If
    `fused`, each convolution runs on our kernels, as one with the ReLU and max-pool that follow.
    """

    def __init__(
        self, model: nn.Module, skipped: int = 0, fused: bool = False, bf16: bool = False
    ) -> None:
        super().__init__()
        self.model, self.skipped, self.fused, self.bf16 = model, skipped, fused, bf16

    def forward(self, images: Tensor) -> Tensor:
        with torch.autocast(images.device.type, torch.bfloat16) if self.bf16 else nullcontext():
            return self._through_layers(images)

    def _through_layers(self, images: Tensor) -> Tensor:
        layers = layers_in_order(self.model)[self.skipped :]
        for i in range(len(layers) - 1):  # these commute, and pooling first is cheaper
            if _is(layers[i], nn.ReLU) and _is(layers[i + 1], nn.MaxPool2d):
                layers[i : i + 2] = layers[i + 1], layers[i]
        x = Compact.full(images)
        while layers:
            layer = layers.pop(0)
            if self.fused and _is(layer, nn.Conv2d, ALSHConv2d) and _can_fuse(layer, x):
                x = _convolve(layer, x, layers)
            elif self.fused and _is(layer, nn.Linear) and x.data.ndim == 2:
                x = Compact.full(_linear(layer, x.expand()))
            elif _is(layer, *_KEEP_ZEROS):
                x = x.with_data(layer(x.data))
            else:
                with WinogradConvolutions() if self.fused else nullcontext():
                    x = _run(layer, x)
        return x.expand()


def _has_hooks(layer: nn.Module) -> bool:
    return bool(layer._forward_hooks or layer._forward_pre_hooks)


def _is(layer: nn.Module, *kinds: type) -> TypeGuard[Any]:
    """A subclass, or a hook, may compute anything."""
    return type(layer) in kinds and not _has_hooks(layer)


def _run(layer: nn.Module, x: Compact) -> Compact:
    return layer.forward_compact(x) if _is(layer, ALSHConv2d) else Compact.full(layer(x.expand()))


def _can_fuse(conv: nn.Conv2d, x: Compact) -> bool:
    if conv.padding_mode != "zeros" or (isinstance(conv, ALSHConv2d) and conv.selector.by_patch):
        return False
    return can_fuse(x.data, conv.weight, conv.stride, conv.padding, conv.dilation, conv.groups)


def _convolve(conv: nn.Conv2d, x: Compact, following: list[nn.Module]) -> Compact:
    """Takes the layers that it fuses off the front of `following`."""
    filters, mask = conv.running_filters(x) if isinstance(conv, ALSHConv2d) else (None, None)
    pool = _plain_pool(following[0], output_size(conv, *x.data.shape[2:])[0]) if following else None
    if pool:
        following.pop(0)
    if rectifies := bool(following) and _is(following[0], nn.ReLU):
        following.pop(0)
    channels = None if x.channels is None or x.channels.shape[1] == x.total else x.channels[0]
    stride, padding = pair(conv.stride)[0], pair(conv.padding)[0]
    layer = Layer(stride, padding, filters, channels, pool or (1, 1), rectifies)
    y = fused_layer(x.data, conv.weight, conv.bias, layer)
    if mask is not None:
        y = y * mask[:, :, None, None]
    return Compact(y, None if filters is None else filters[None], conv.out_channels)


def _plain_pool(layer: nn.Module, size: int) -> tuple[int, int] | None:
    """The window and stride of a square max-pool with nothing else set."""
    if not _is(layer, nn.MaxPool2d) or layer.ceil_mode or layer.return_indices:
        return None
    (rows, columns), (down, across) = pair(layer.kernel_size), pair(layer.stride)
    is_plain = pair(layer.padding) == (0, 0) and pair(layer.dilation) == (1, 1)
    fits = rows == columns <= min(size, _LARGEST_POOL) and down == across
    return (rows, down) if is_plain and fits else None


def _linear(layer: nn.Linear, x: Tensor) -> Tensor:
    """As a 1x1 convolution of one pixel, since our product is faster than PyTorch's."""
    maps, weight = x[:, :, None, None], layer.weight[:, :, None, None]
    if not can_fuse(maps, weight, 1, 0, 1, 1) or x.shape[1] != layer.in_features:
        return layer(x)
    return fused_layer(maps, weight, layer.bias, Layer()).flatten(1)
