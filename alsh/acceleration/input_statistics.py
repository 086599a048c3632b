"""Watches what some layers of an optimized model read: their ranges, and how inputs vary together."""

import math
from collections.abc import Mapping
from contextlib import ExitStack
from functools import partial

import torch
from torch import Tensor, nn

from alsh.acceleration.splitting import pixels_of
from alsh.inference.integers import NativeLayer
from alsh.inference.optimized import Optimized
from alsh.inference.static.region import Region
from alsh.nn.geometry import PatchSample

_PATCHES = 3072  # of each layer, from all images together
_BLOCK = 1152  # inputs whose covariances are kept with each other
_PIXELS = 4 * 224 * 224


class InputStatistics:
    """Of one layer. A patch's values are in the order of a filter's weights: (C, kh, kw)."""

    def __init__(self, layer: NativeLayer, patches_per_image: int) -> None:
        """Without patches, it keeps only the ranges."""
        self.layer, self.patches_per_image = layer, patches_per_image
        self.low = self.high = torch.zeros(layer.op.channels, dtype=torch.float32)  # by channel
        self.values = 0  # seen of each channel
        self.count, depth = 0, math.prod(layer.op.weight.shape[1:])
        self._total = torch.zeros(depth, dtype=torch.float32)
        self._blocks = torch.arange(depth).chunk(math.ceil(depth / _BLOCK))
        self._grams: dict[int, Tensor] = {}
        self._sample: PatchSample | None = None
        self.is_sound = True  # whether it is finite, and the module has the operation's weights

    def add(self, x: Tensor, images: int | None = None) -> None:
        """Takes the layer's input for so many images. A transformer's has a row for each token."""
        others = (0, 2, 3) if x.dim() == 4 else (0,)
        self.low, self.high = self.low.minimum(x.amin(others)), self.high.maximum(x.amax(others))
        self.is_sound &= self.is_reached or _has_own_weights(self.layer, x[:1])
        self.is_sound &= bool((self.high - self.low).isfinite().all())
        self.values += x[:, 0].numel()
        if not self.patches_per_image:
            return
        patches = self._patches(x, self.patches_per_image * (images or len(x)))
        self.count += len(patches)
        self._total += patches.sum(0)
        for i, part in enumerate(patches.split(len(self._blocks[0]), 1)):
            self._grams[i] = (
                self._grams[i].addmm_(part.T, part) if i in self._grams else part.T @ part
            )

    @property
    def is_reached(self) -> bool:
        """Whether any image has come to the layer."""
        return self.values > 0

    @property
    def mean(self) -> Tensor:
        """Of the patches."""
        return self._total / self.count

    def covariances(self) -> list[tuple[Tensor, Tensor]]:
        """For each block of a patch's values: their places, and their covariance."""
        return [
            (places, self._grams[i] / self.count - torch.outer(*[self.mean[places]] * 2))
            for i, places in enumerate(self._blocks)
        ]

    def _patches(self, x: Tensor, count: int) -> Tensor:
        if not isinstance(conv := self.layer.module, nn.Conv2d):
            return x if len(x) <= count else x[torch.linspace(0, len(x) - 1, count).long()]
        if self._sample is None or not self._sample.fits(conv, x):
            self._sample = PatchSample(conv, x, count)
        return self._sample.take(x).unflatten(1, (-1, x.shape[1])).mT.flatten(1)


def observe(
    fast: Optimized,
    layers: Mapping[str, NativeLayer],
    with_patches: set[str],
    batches: list[Tensor],
) -> dict[str, InputStatistics]:
    """Runs the batches. Leaves out a layer that they never reach, or that is not sound."""
    per_image = math.ceil(_PATCHES / sum(map(len, batches)))
    seen = {
        n: InputStatistics(layer, per_image * (n in with_patches)) for n, layer in layers.items()
    }

    def run(region: Region, opened: Region, *inputs: Tensor) -> tuple[Tensor, ...]:
        given = (*inputs, *opened(*inputs))
        values = dict(zip((*opened.inputs, *opened.outputs), given, strict=True))
        for own in seen.values():
            if own.layer.region is region:
                own.add(values[own.layer.op.inputs[0]], len(x))
        return tuple(values[name] for name in region.outputs)

    with ExitStack() as restoring:
        for region in {layer.region for layer in layers.values()}:
            read = {layer.op.inputs[0] for layer in layers.values() if layer.region is region}
            outputs = sorted(read - {*region.inputs} | {*region.outputs})
            opened = Region(region.ops, region.inputs, outputs, region.packed)
            vars(region)["forward"] = partial(run, region, opened)
            restoring.callback(vars(region).pop, "forward")
        for x in few_at_a_time(batches):
            fast(x.clone())
    return {name: own for name, own in seen.items() if own.is_reached and own.is_sound}


def few_at_a_time(batches: list[Tensor]) -> list[Tensor]:
    """Batches so small that every layer's values can be in memory at once."""
    return [x for batch in batches for x in batch.split(max(1, _PIXELS // pixels_of(batch[0])))]


def _has_own_weights(layer: NativeLayer, x: Tensor) -> bool:
    """`optimize` may have folded a norm into a layer that the model still has apart."""
    (packed,), (plain,) = layer.alone(layer.region.packed[layer.op.output])(x), layer.alone()(x)
    return bool((packed - plain).norm() <= 1e-3 * plain.norm())
