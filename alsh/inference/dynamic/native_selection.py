"""The selectors' tables in the layouts that the native hashing code reads."""

from collections.abc import Callable

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor
from torch.nn import functional as F

from alsh._base import extension
from alsh.hashing.families import SignHash
from alsh.nn.compact import Compact
from alsh.nn.conv import ALSHConv2d
from alsh.nn.geometry import PatchSample
from alsh.nn.selectors import L1, Calibrated, Fixed, Random, Thesis, Vote
from alsh.nn.selectors.base import budget

_MOST_KEPT_TAPS = 2**21  # the list of a larger image's patches is not kept for the next call

# None leaves the choice to the layer's own selector.
NativeSelector = Callable[[ALSHConv2d, Compact], Tensor | None]


def native_selector(conv: ALSHConv2d) -> NativeSelector | None:
    """A faster twin of the layer's selector, if there is one."""
    selector = conv.selector
    if type(selector) is Calibrated and selector.core < 1:
        return _CalibratedTables(conv, selector)
    if type(selector) in (L1, Random, Fixed, Calibrated):
        return _Constant(
            conv.select(Compact.full(conv.weight.new_zeros(1, conv.in_channels, 1, 1)))
        )
    if (type(selector) is Thesis or type(selector) is Vote) and selector.multiprobe == 1:
        if isinstance(selector.hash, SignHash):
            return _SignTables(conv, selector)
    return None


def pixels_of(x: Tensor) -> NDArray[np.float32]:
    """A batch as a channels-last array."""
    if x.dtype != torch.float32 or not x.is_cpu:
        raise ValueError(
            f"this model was optimized for float32 on the CPU, not {x.dtype} on {x.device}"
        )
    return x.detach().permute(0, 2, 3, 1).contiguous().numpy()


def rows_of(index: Tensor | None, images: slice | None = None) -> NDArray[np.int64] | None:
    """A list of channels or filters as an array, for some of the images if it has a row for each."""
    if index is None:
        return None
    rows = index.contiguous().numpy()
    return rows if images is None or len(rows) == 1 else rows[images]


class _Constant:
    def __init__(self, filters: Tensor) -> None:
        self.filters = filters

    def __call__(self, conv: ALSHConv2d, x: Compact) -> Tensor:
        return self.filters


class _CalibratedTables:
    def __init__(self, conv: ALSHConv2d, selector: Calibrated) -> None:
        selector.require_fitted()
        planes = selector.hash.projection.matrix().T.unflatten(
            0, (-1, selector.grid, selector.grid)
        )
        tensors = (planes, selector.hash.offsets[:, 0], selector.table, selector.is_core)
        self.arrays = [tensor.contiguous().numpy() for tensor in tensors]
        self.budget = budget(selector.keep, conv.out_channels)

    def __call__(self, conv: ALSHConv2d, x: Compact) -> Tensor:
        chosen = np.empty((len(x.data), self.budget), np.int64)
        planes, offsets, scores, is_core = self.arrays
        tables = {"planes": planes, "offsets": offsets, "scores": scores, "is_core": is_core}
        images = {"input": pixels_of(x.data), "channels": rows_of(x.channels)}
        extension.call("select_calibrated", **images, **tables, chosen=chosen)
        return torch.from_numpy(chosen)


class _SignTables:
    def __init__(self, conv: ALSHConv2d, selector: Thesis | Vote) -> None:
        self.selector = selector
        planes = selector.hash_filters(conv).flatten(2).permute(2, 1, 0)
        self.planes = F.pad(planes, (0, -planes.shape[2] % 16)).contiguous().numpy()
        self.sample: PatchSample | None = None

    def __call__(self, conv: ALSHConv2d, x: Compact) -> Tensor | None:
        if x.per_image:
            return None
        selector, sample = self.selector, self.sample
        # `thesis` takes every patch: those of one image, repeated for the others.
        source, count = (
            (x.data, selector.samples) if isinstance(selector, Vote) else (x.data[:1], 2**62)
        )
        if sample is None or not sample.fits(conv, source):
            sample = PatchSample(conv, source, count)
            self.sample = sample if sample.pixels.numel() <= _MOST_KEPT_TAPS else None
        counts = np.empty((selector.tables, 2**selector.bits), np.int64)
        extension.call(
            "count_votes",
            input=pixels_of(x.data),
            channels=rows_of(x.channels),
            planes=self.planes,
            bits=selector.bits,
            neighbour_bits=selector.neighbour_bits,
            pixels=sample.pixels.numpy(),
            repeats=len(x.data) // len(source),
            counts=counts,
        )
        return selector.choose(torch.from_numpy(counts))
