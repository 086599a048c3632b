"""The steps of a native program. csrc/binding/steps.cpp reads each one's parameters by name."""

import math
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
from numpy.typing import NDArray

from alsh.runtime.ops import IDENTITY, Activation, Floats, Window
from alsh.runtime.packed import ByteScale
from alsh.runtime.views import ARENA, Storage, View


@dataclass(kw_only=True, eq=False, repr=False)
class Step:  # Steps have no other made methods, since making those slows every start.
    """One call of a kernel. `other` is a second input of the output's shape."""

    kind: ClassVar[str]
    input: View
    output: View
    other: View | None = None

    @property
    def views(self) -> list[View]:
        """All that it reads or writes."""
        return [value for value in vars(self).values() if isinstance(value, View)]

    @property
    def written(self) -> list[View]:
        """Its outputs."""
        return [self.output]

    @property
    def native(self) -> dict[str, Any]:
        """As the C++ side reads it."""
        named = {name: getattr(value, "native", value) for name, value in vars(self).items()}
        return {"kind": self.kind, **named}


@dataclass(kw_only=True, eq=False, repr=False)
class WritesBytes(Step):
    """A step that can write floats, bytes, or both."""

    output_bytes: View | None = None  # beside an `output` that is not bytes
    byte_scale: ByteScale | None = None

    @property
    def written(self) -> list[View]:
        return [self.output] + ([self.output_bytes] if self.output_bytes else [])


@dataclass(kw_only=True, eq=False, repr=False)
class Convolution(Step):
    """activation(input * weights + bias + other), with weights that are packed for the kernel."""

    weights: NDArray[Any]
    bias: Floats
    window: Window
    activation: Activation = IDENTITY


@dataclass(kw_only=True, eq=False, repr=False)
class Direct(Convolution):
    """Every product, on an input that is padded already, with any max-pool after it."""

    kind = "direct"
    panel: int  # filters at a time
    groups: int = 1
    pool: Window | None = None


@dataclass(kw_only=True, eq=False, repr=False)
class Depthwise(Convolution):
    """One filter for each channel."""

    kind = "depthwise"


@dataclass(kw_only=True, eq=False, repr=False)
class OneDnn(Convolution):
    """A call of oneDNN, which Python makes between two native stretches."""

    kind = "onednn"
    groups: int


@dataclass(kw_only=True, eq=False, repr=False)
class Winograd(Convolution):
    """Winograd's algorithm, with any 2x2 max-pool after it."""

    kind = "winograd"
    panel: int
    tile: int  # the side of a tile of the input
    pool: Window | None = None


@dataclass(kw_only=True, eq=False, repr=False)
class Sparse(Convolution):
    """Only the products whose input is not zero."""

    kind = "sparse"
    panel: int
    block: int  # channels at a time


@dataclass(kw_only=True, eq=False, repr=False)
class Paired(Sparse):
    """The same for two output rows at once."""

    kind = "paired"


@dataclass(kw_only=True, eq=False, repr=False)
class Patch(Convolution):
    """Only the filters whose scores, in the buckets of a patch's key, sum to 0 or more."""

    kind = "patch"
    block: int
    keys: View
    edges: Floats  # (buckets - 1, tables)
    scores: NDArray[np.int16]  # (tables, buckets, filters)
    shared: int  # a key serves this many patches, down and across


@dataclass(kw_only=True, eq=False, repr=False)
class IntegerConvolution(Convolution, WritesBytes):
    """Sums of integers, each times its scale."""

    integer_form: str
    scales: Floats
    pool: Window | None = None


@dataclass(kw_only=True, eq=False, repr=False)
class Int8(IntegerConvolution):
    """Every product, on bytes that are padded already."""

    kind = "int8"
    span: int  # the words whose products fit a 16-bit sum
    totals: NDArray[np.int32]  # of each filter's weights
    takes_halves: bool = False  # whether `output` and `other` may be kept in 16 bits


@dataclass(kw_only=True, eq=False, repr=False)
class Int8Depthwise(Int8):
    """The same with one filter for each channel."""

    kind = "int8_depthwise"
    span: int = 1


@dataclass(kw_only=True, eq=False, repr=False)
class Int16(IntegerConvolution):
    """Winograd's algorithm, whose tiles are rounded to integers of up to `limit`."""

    kind = "int16"
    panel: int
    tile: int
    point_scales: Floats
    limit: int


@dataclass(kw_only=True, eq=False, repr=False)
class OneDnnInt8(OneDnn):
    """A call of oneDNN on bytes that are padded already."""

    scales: Floats


@dataclass(kw_only=True, eq=False, repr=False)
class Round(Step):
    """From floats to bytes. Its tally is not 0 if any of them is not finite."""

    kind = "round"
    byte_scale: ByteScale


@dataclass(kw_only=True, eq=False, repr=False)
class Border(Step):
    """Fills with the byte `zero` all of the output but the input, which is a part of it."""

    kind = "border"
    zero: int
    pad_top: int
    pad_left: int


@dataclass(kw_only=True, eq=False, repr=False)
class Watch(Step):
    """Counts the values, or bytes, that are not from `low` to `high`. It writes nothing."""

    kind = "watch"
    output: None = None  # type: ignore[assignment]
    low: float
    high: float
    layer: str | None = None  # whose range that is

    @property
    def written(self) -> list[View]:
        return []


@dataclass(kw_only=True, eq=False, repr=False)
class MaxPool(Step):
    """The largest value of each window."""

    kind = "max_pool"
    window: Window


@dataclass(kw_only=True, eq=False, repr=False)
class MeanPool(Step):
    """The mean of each window."""

    kind = "mean_pool"
    window: Window
    counts_padding: bool


@dataclass(kw_only=True, eq=False, repr=False)
class AdaptivePool(Step):
    """Means over as many cells as the output has pixels."""

    kind = "adaptive_pool"


@dataclass(kw_only=True, eq=False, repr=False)
class Elementwise(WritesBytes):
    """activation(input * scale + shift), with `other` added or multiplied in before the activation."""

    kind = "map"
    scale: Floats | None = None
    shift: Floats | None = None
    multiplies: bool = False
    activation: Activation = IDENTITY


@dataclass(kw_only=True, eq=False, repr=False)
class Copy(Step):
    """Changes the layout, pads with zeros, crops, or picks channels."""

    kind = "copy"
    index: NDArray[np.int64] | None = None  # each output channel's source, or -1 for zeros
    pad_top: int = 0
    pad_left: int = 0


def allocate(steps: list[Step]) -> int:
    """Gives each storage its place in the arena, as low as is free, and returns the arena's size."""
    last_use = {view.storage: i for i, step in enumerate(steps) for view in step.views}
    live: list[Storage] = []
    placed: set[Storage] = set()
    for i, step in enumerate(steps):
        for view in step.written:
            if (storage := view.storage).buffer != ARENA or storage in placed:
                continue
            if step.other and last_use[step.other.storage] == i and _can_overwrite(step, view):
                storage.start = step.other.storage.start  # its lines are in the cache already
            else:
                storage.start = _lowest_gap(live, storage.size)
            live.append(storage)
            placed.add(storage)
        live = [storage for storage in live if last_use[storage] > i]
    return max((storage.start + storage.size for storage in placed), default=1)


def _can_overwrite(step: Step, output: View) -> bool:
    assert step.other is not None
    old, new = step.other.storage, output.storage
    alike = step.other._replace(storage=new) == output and old.size == new.size
    return alike and old.buffer == ARENA and old is not step.input.storage


def _lowest_gap(live: list[Storage], size: int) -> int:
    start = 0
    for storage in sorted(live, key=lambda storage: storage.start):
        if start + size <= storage.start:
            break
        start = math.ceil((storage.start + storage.size) / 16) * 16
    return start
