"""Gives layers of an optimized model integer kernels. `optimize` itself never does."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import nn

from alsh.inference.optimized import Optimized
from alsh.inference.static.kernels import Kernel, can_run, pack_rounded
from alsh.inference.static.lowering import bias_of
from alsh.inference.static.packing import Packed
from alsh.inference.static.region import Region
from alsh.inference.static.roundings import Rounding
from alsh.runtime.ops import IDENTITY, Conv, PatchConv


class NativeLayer(NamedTuple):
    """A layer that one operation of a program runs, with the module that it was made from."""

    region: Region
    op: Conv
    module: nn.Conv2d | nn.Linear

    def with_weights(self) -> Conv:
        """Its operation. A program keeps only packed weights, so these are the module's."""
        weight, bias = self.module.weight.detach(), bias_of(self.module)
        if self.op.rows is not None:
            weight, bias = weight[self.op.rows], bias[self.op.rows]
        if self.op.columns is not None:
            weight = weight[:, self.op.columns]
        return replace(self.op, weight=weight.reshape(self.op.weight.shape), bias=bias)

    def alone(self, packed: Packed | None = None) -> Region:
        """The convolution with nothing fused into it: as packed, or from the module's weights."""
        op = replace(self.with_weights(), inputs=self.op.inputs[:1], activation=IDENTITY, pool=None)
        region = Region([op], op.inputs, [op.output])
        region.use({op.output: packed} if packed else {})
        return region


def native_layers(fast: Optimized, source: nn.Module) -> dict[str, NativeLayer]:
    """By name, those that could run in integers. `fast` is `source`, optimized.

    A layer that is called twice has two ranges of inputs, and one that hashes has its own kernel.
    """
    regions = [module for module in fast.modules() if isinstance(module, Region)]
    ops = [(region, op) for region in regions for op in region.convolutions]
    calls, modules = Counter(op.name for _, op in ops), dict(source.named_modules())
    return {
        op.name: NativeLayer(region, op, module)
        for region, op in ops
        if calls[op.name] == 1 and not isinstance(op, PatchConv)
        if isinstance(module := modules.get(op.name), (nn.Conv2d, nn.Linear))
        and module.weight.dtype == torch.float32
    }


def _fitting_kernel(kernel: Kernel, op: Conv) -> Kernel:
    """Where oneDNN cannot run an int8 layer, the native kernel gives the same sums."""
    return Kernel("int8", 2) if kernel.kind == "onednn int8" and not can_run(kernel, op) else kernel


def usable_roundings(
    fast: Optimized, source: nn.Module, roundings: Mapping[str, Rounding]
) -> dict[str, Rounding]:
    """Of those made for another copy or CPU. A layer that is in no native program here is left out."""
    layers = native_layers(fast, source)
    return {
        name: replace(own, kernel=_fitting_kernel(own.kernel, layers[name].op))
        for name, own in roundings.items()
        if name in layers
    }


def use_roundings(fast: Optimized, source: nn.Module, roundings: Mapping[str, Rounding]) -> None:
    """Changes `fast` in place."""
    layers = native_layers(fast, source)
    for name, rounding in roundings.items():
        region, op, _ = layers[name]
        if not can_run(rounding.kernel, op):
            raise ValueError(f"{name} cannot run as {rounding.kernel}")
        region.use({op.output: pack_rounded(layers[name].with_weights(), rounding)})
        fast.kernels[name] = str(rounding.kernel)
    for region in {layers[name].region for name in roundings}:
        region.program = region.built({}).program
