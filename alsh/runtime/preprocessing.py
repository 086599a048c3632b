"""From a camera's frame to a model's input: resizing, a central crop and normalisation."""

import math
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from alsh._base import forms
from alsh._base.checks import check_choice
from alsh.runtime.ops import Floats

_BITS = 22  # of a tap's weight, as in Pillow; kTapBits in csrc/binding/frames.cpp
_LONGEST_SIDE = 2**15


@dataclass(frozen=True)
class Preprocessing:
    """Gives (frame / 255 - mean) / std, after resizing as Pillow does.

    `resize` is the shorter side, or (height, width). `crop` is a side, or (height, width). A number
    for `mean` or `std` stands for all channels, of which there are three if both are numbers.
    `centring` rounds the crop's place to an "even" pixel, as torchvision does, or "down", as
    transformers does. "exact" rounds neither it nor the longer side, as Pillow's ImageOps.fit.
    """

    resize: tuple[int, ...] | None = None
    crop: tuple[int, ...] | None = None
    mean: tuple[float, ...] = (0.0,)
    std: tuple[float, ...] = (1.0,)
    interpolation: str = "bilinear"
    centring: str = "even"

    def __init__(
        self,
        resize: Any = None,
        crop: Any = None,
        mean: Any = 0.0,
        std: Any = 1.0,
        interpolation: str = "bilinear",
        centring: str = "even",
    ) -> None:
        resize, crop = _sides("resize", resize), _sides("crop", crop)
        channels = max(len(x) if np.ndim(x) else 0 for x in (mean, std)) or 3
        mean, std = _by_channel("mean", mean, channels), _by_channel("std", std, channels)
        if min(std) <= 0:
            raise ValueError(f"std must be above 0, not {std}")
        check_choice("interpolation", interpolation, ("bilinear", "bicubic"))
        check_choice("centring", centring, ("even", "down", "exact"))
        crop = crop and (crop * 2)[:2]
        if resize and crop and any(map(int.__gt__, crop, resize * 2)):
            raise ValueError(f"the crop {crop} is larger than the resized frame, {resize}")
        vars(self).update(resize=resize, crop=crop, mean=mean, std=std)
        vars(self).update(interpolation=interpolation, centring=centring)

    @property
    def size(self) -> tuple[int, ...] | None:
        """The height and width of its result, if every frame gives the same."""
        return self.crop or (self.resize if self.resize and len(self.resize) == 2 else None)

    @property
    def most_values(self) -> int:
        """In the result for a square frame."""
        return len(self.mean) * math.prod(self.size or (self.resize or (1,)) * 2)

    def __call__(self, frame: Any) -> Floats:
        """From uint8 of shape (H, W, C) or (H, W), to float32 of shape (C, H, W)."""
        pixels = self._pixels(frame)
        sides = pixels.shape[:2]
        resized: tuple[float, ...] = self.resize or sides
        if len(resized) == 1:
            resized = tuple(resized[0] * side / min(sides) for side in sides)
        whole = tuple(map(int, resized))
        crop, resized = self.crop or whole, resized if self.centring == "exact" else whole
        if any(map(int.__gt__, crop, whole)):
            raise ValueError(f"a frame of {sides[0]}x{sides[1]} is smaller than the crop, {crop}")
        settings = (self.interpolation, self.centring)
        down, across = (_taps(*own, *settings) for own in zip(sides, resized, crop, strict=True))
        mean, std = (np.array(x, np.float32)[:, None] for x in (self.mean, self.std))
        table = (np.arange(256, dtype=np.float32) / np.float32(255) - mean) / std
        out = np.empty((len(mean), *crop), np.float32)
        if forms.native is None:
            raise RuntimeError(forms.MISSING)
        forms.native.resample(frame=pixels, down=down, across=across, table=table, output=out)
        return out

    def _pixels(self, frame: Any) -> NDArray[np.uint8]:
        if getattr(frame, "mode", "RGB") not in ("RGB", "L"):  # a Pillow image, as with a palette
            frame = frame.convert("L" if len(self.mean) == 1 else "RGB")
        pixels = np.asarray(frame)
        given = f"{pixels.dtype} {pixels.shape}" if pixels.ndim else type(frame).__name__
        pixels = pixels[:, :, None].repeat(len(self.mean), 2) if pixels.ndim == 2 else pixels
        if pixels.dtype != np.uint8 or pixels.shape[2:] != (len(self.mean),) or not pixels.size:
            raise ValueError(
                f"a frame must be uint8 of shape (H, W, {len(self.mean)}) or (H, W), not {given}"
            )
        return np.ascontiguousarray(pixels)


def _sides(name: str, value: Any) -> tuple[int, ...] | None:
    if value is None:
        return None
    sides = np.atleast_1d(value)
    if sides.dtype.kind in "iu" and sides.shape in ((1,), (2,)):
        if sides.min() >= 1 and sides.max() <= _LONGEST_SIDE:
            return tuple(sides.tolist())
    raise ValueError(f"{name} must be one or two integers from 1 to {_LONGEST_SIDE}, not {value!r}")


def _by_channel(name: str, value: Any, channels: int) -> tuple[float, ...]:
    numbers = np.asarray(value)
    if numbers.dtype.kind in "iuf" and numbers.shape in ((), (channels,)):
        if np.isfinite(numbers).all():
            return tuple(np.broadcast_to(numbers, channels).astype(float).tolist())
    raise ValueError(f"{name} must be a number, or {channels} of them, not {value!r}")


@lru_cache(16)
def _taps(
    side: int, resized: float, crop: int, interpolation: str, centring: str
) -> dict[str, NDArray[np.int32]]:
    """For each pixel of the crop along one axis: the first pixel that it reads, and the weights."""
    spare = (resized - crop) / 2
    first = {"even": round(spare), "down": math.floor(spare), "exact": spare}[centring]
    centres = (first + np.arange(crop) + 0.5) * (side / resized)
    stretch = max(1.0, side / resized)  # shrinking widens the filter, which prevents aliasing
    reach = stretch * (2 if interpolation == "bicubic" else 1)
    count = min(side, math.ceil(2 * reach))
    starts = np.floor(centres - reach + 0.5).clip(0, side - count)
    x = np.abs(starts[:, None] + np.arange(count) + 0.5 - centres[:, None]) / stretch
    if interpolation == "bicubic":  # Keys's cubic, with a = -0.5
        near, far = (1.5 * x - 2.5) * x * x + 1, -0.5 * (((x - 5) * x + 8) * x - 4)
        weights = np.where(x < 1, near, far) * (x < 2)
    else:
        weights = (1 - x).clip(0)
    weights = weights / weights.sum(1, keepdims=True) * 2**_BITS
    whole = weights + np.copysign(0.5, weights)
    return {"starts": starts.astype(np.int32), "weights": whole.astype(np.int32)}
