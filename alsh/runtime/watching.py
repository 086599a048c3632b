"""Notices inputs that integer layers cannot hold: NaN, and values beyond their calibrated range.

A program's inputs are read whole, for NaN. For the ranges, a sample of rows is read of what up to
twelve integer layers read, from the first on and evenly spread.
"""

import math
import threading
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager

import numpy as np
from numpy.typing import NDArray

from alsh.runtime import steps
from alsh.runtime.ops import Conv, Op, Shape
from alsh.runtime.packed import ByteScale, Packed
from alsh.runtime.views import View

# Trained networks depend on their rare large values, so clamping one costs more than coarser steps.
HEADROOM = 1.1  # of a layer's range, over the widest input seen
_LARGEST = float(np.finfo(np.float32).max)
_SAMPLE, _SPARSEST = 4096, 16  # about so many values of an image, but at least one row in so many
_MOST_LAYERS = 12
_USUAL_SHARE, _USUAL_COUNT = 0.01, 4  # blank or ordinary images clamp less than one of these
_NEAR_END = 16  # so near the zero, an end of the bytes has less than a step or two of headroom


class RangeWarning(UserWarning):
    """An input lies outside the range that a model's integer layers were calibrated for."""


class _Pause(threading.local):
    is_on = False


pause = _Pause()


@contextmanager
def unwatched() -> Iterator[None]:
    """On this thread, programs neither warn of their inputs nor refuse them."""
    before, pause.is_on = pause.is_on, True
    try:
        yield
    finally:
        pause.is_on = before


def feeding_integers(ops: list[Op], packed: Mapping[str, Packed]) -> set[str]:
    """The values from which an integer layer's inputs are made."""
    found: set[str] = set()
    for op in reversed(ops):
        own = packed.get(op.output)
        if op.output in found or (own and (own.reads or own.limits)):
            found.update(op.inputs)
    return found


def finite_watch(x: View) -> steps.Watch:
    """For a whole input, in either layout."""
    row = Shape(x.shape.images, 1, 1, x.shape.per_image)
    return steps.Watch(
        input=View.new(row)._replace(storage=x.storage), low=-_LARGEST, high=_LARGEST
    )


def byte_watch(op: Conv, x: View, scale: ByteScale) -> steps.Watch:
    """Thanks to the headroom, only a value beyond the range becomes the lowest or highest byte."""
    low, high = int(scale.zero >= _NEAR_END), 255 - (scale.zero <= 255 - _NEAR_END)
    return steps.Watch(input=_sample(x), low=low, high=high, layer=op.name)


def float_watch(op: Conv, x: View, limits: tuple[float, float]) -> steps.Watch:
    """For a layer that rounds its input itself."""
    spare = (HEADROOM - 1) * max(map(abs, limits))
    return steps.Watch(
        input=_sample(x), low=limits[0] - spare, high=limits[1] + spare, layer=op.name
    )


def spare_watches(planned: list[steps.Step]) -> set[int]:
    """The ids of those that a deep model does without. What one layer clamps, the next few do too."""
    watches = [id(step) for step in planned if isinstance(step, steps.Watch)]
    return {*watches} - {*watches[:: max(1, math.ceil(len(watches) / _MOST_LAYERS))]}


def _sample(x: View) -> View:
    apart = max(1, min(_SPARSEST, x.shape.height, x.shape.per_image // _SAMPLE))
    return x.every(apart, 1, apart // 2)


class Watches:
    """Reads the tallies of some steps."""

    def __init__(self, planned: list[steps.Step]) -> None:
        self.ranges = {  # by the step's place: its layer, and how many values it reads
            i: (step.layer, step.input.shape.images * step.input.shape.per_image)
            for i, step in enumerate(planned)
            if isinstance(step, steps.Watch) and step.layer is not None
        }
        self.usual = np.zeros(len(planned), np.int64)  # any other step counts what is not finite
        for i, (_, size) in self.ranges.items():
            self.usual[i] = max(_USUAL_COUNT, int(_USUAL_SHARE * size))

    def new_tallies(self) -> NDArray[np.int64] | None:
        """None if there is nothing to count."""
        return np.zeros(len(self.usual), np.int64) if self.ranges and not pause.is_on else None

    def check(self, tallies: NDArray[np.int64], warned: set[str]) -> None:
        """`warned` gains the layer that a warning names. No more follow once it has one."""
        places = np.flatnonzero(tallies > self.usual).tolist()
        if not places:
            return
        if any(i not in self.ranges for i in places):
            raise ValueError(
                "the input holds NaN or infinity, which this model's integer layers cannot pass on"
            )
        if not warned:
            share, layer = max((tallies[i] / self.ranges[i][1], self.ranges[i][0]) for i in places)
            warnings.warn(
                f"this input is outside the range that the model was calibrated for: {share:.1%} "
                f"of what layer {layer} reads lies beyond it. Such values are clamped, so the "
                "reported agreement does not hold. Accelerate again with images like this one, or "
                "with integers=False. This is said only once.",
                RangeWarning,
                stacklevel=2,
            )
            warned.add(layer)  # not reached where the warning is an error, so that one repeats
