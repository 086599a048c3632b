"""The operations that a program can hold. Values are named, and each is written once."""

import math
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float32]
Values = Any  # a tensor where a program is made, and an array where it is read from a file


class Shape(NamedTuple):
    """The size of one of a program's values.

    A `flat` value is (images, channels) to PyTorch, and 1x1 here.
    """

    images: int
    height: int
    width: int
    channels: int
    flat: bool = False

    @classmethod
    def of(cls, size: tuple[int, ...]) -> "Shape":
        """From a tensor's size."""
        if len(size) == 2:
            return cls(size[0], 1, 1, size[1], True)
        if len(size) != 4:
            raise ValueError(f"expected input of shape (N, C, H, W), not {tuple(size)}")
        return cls(size[0], size[2], size[3], size[1])

    @property
    def size(self) -> tuple[int, ...]:
        """As PyTorch gives it."""
        return (self.images, self.channels, self.height, self.width)[: 2 if self.flat else 4]

    @property
    def pixels(self) -> int:
        """Of all images together."""
        return self.images * self.height * self.width

    @property
    def per_image(self) -> int:
        """How many values one image has."""
        return self.height * self.width * self.channels


class Activation(NamedTuple):
    """An elementwise function. The default, a clamp with no limits, changes nothing."""

    curve: str = "clamp"
    low: float = -math.inf  # the slope, for "leaky"
    high: float = math.inf

    @property
    def native(self) -> dict[str, Any]:
        """As the C++ side reads it."""
        return self._asdict()

    @property
    def keeps_zero(self) -> bool:
        """Whether it maps zero to zero."""
        return self.low <= 0 <= self.high if self.curve == "clamp" else "sigmoid" not in self.curve


IDENTITY, RELU = Activation(), Activation("clamp", 0.0)


class Window(NamedTuple):
    """The geometry of a convolution or a pool. Pairs are (down, across)."""

    size: tuple[int, int] = (1, 1)
    stride: tuple[int, int] = (1, 1)
    dilation: tuple[int, int] = (1, 1)
    before: tuple[int, int] = (0, 0)  # padding
    after: tuple[int, int] = (0, 0)
    ceil_mode: bool = False
    same: bool = False  # pads as TensorFlow's "SAME" does, by an amount that follows the input

    @property
    def native(self) -> dict[str, int]:
        """As the C++ side reads it."""
        named = {}
        named["height"], named["width"] = self.size
        named["stride_y"], named["stride_x"] = self.stride
        named["dilation_y"], named["dilation_x"] = self.dilation
        named["pad_top"], named["pad_left"] = self.before
        return named

    def over(self, x: Shape) -> Shape:
        """The shape of the output for this input."""
        own = self.padded_for(x)
        height, width = own._outputs(x.height, 0), own._outputs(x.width, 1)
        if height < 1 or width < 1:
            raise ValueError(
                f"an input of {x.height}x{x.width} pixels is smaller than the {self.size} kernel"
            )
        return x._replace(height=height, width=width)

    def padded_for(self, x: Shape) -> "Window":
        """With the padding that this input gets."""
        if not self.same:
            return self
        down, across = (
            max(0, self.span(axis) - 1 - (side - 1) % self.stride[axis])
            for axis, side in enumerate((x.height, x.width))
        )
        top, left = down // 2, across // 2
        return self._replace(before=(top, left), after=(down - top, across - left), same=False)

    def span(self, axis: int) -> int:
        """The pixels that it covers along an axis, with its dilation."""
        return (self.size[axis] - 1) * self.dilation[axis] + 1

    def _outputs(self, inputs: int, axis: int) -> int:
        spare = inputs + self.before[axis] + self.after[axis] - self.span(axis)
        stride = self.stride[axis]
        if not self.ceil_mode:
            return spare // stride + 1
        last = -(-spare // stride)  # as in PyTorch, no window starts in the padding
        return last + (last * stride < inputs + self.before[axis])


@dataclass(eq=False)
class Op:
    """One operation, which reads named values and writes one. `shape` gives that one's shape."""

    inputs: list[str]
    output: str

    def shape(self, inputs: list[Shape]) -> Shape:
        raise NotImplementedError


@dataclass(eq=False)
class Conv(Op):
    """A convolution, with whatever was fused into it.

    pool(activation(convolution + second input)). A linear layer is 1x1 on a flat value.
    """

    name: str
    weight: Values  # (filters, channels / groups, kh, kw); a built program keeps only its shape
    bias: Values
    window: Window = field(default_factory=Window)
    groups: int = 1
    linear: bool = False
    activation: Activation = IDENTITY
    pool: Window | None = None
    selector: str | None = None  # the name of one that chose these filters
    why_dense: str = "not converted"  # if none did
    skipped: int = 0  # filters that it left out
    narrowed: bool = False  # whether it reads only the channels that an earlier layer kept
    rows: Values | None = None  # its filters' places in the layer's own weight; None means all
    columns: Values | None = None  # and those of its channels

    @property
    def channels(self) -> int:
        """Of its input."""
        return self.weight.shape[1] * self.groups

    @property
    def filters(self) -> int:
        """The channels of its output."""
        return len(self.weight)

    @property
    def folded_side(self) -> int:
        """The kernel's side once each stride x stride cell of the input is one pixel."""
        return math.ceil(self.window.size[0] / self.window.stride[0])

    def unpooled(self, x: Shape) -> Shape:
        """The shape of its output before any pooling."""
        if self.linear and x.channels != self.channels:
            raise ValueError(
                f"{self.name} takes {self.channels} features, and this input gives it {x.channels}"
            )
        if x.channels != self.channels or x.flat != self.linear:
            raise ValueError(f"expected input of shape (N, {self.channels}, H, W), not {x.size}")
        return self.window.over(x)._replace(channels=self.filters)

    def shape(self, inputs: list[Shape]) -> Shape:
        out = broadcast([self.unpooled(inputs[0]), *inputs[1:]])
        return out if self.pool is None else self.pool.over(out)


@dataclass(eq=False)
class PatchConv(Conv):
    """A convolution that chooses its filters for each patch.

    Only the pairs of patch and filter that `tables` choose. The second input holds the keys.
    """

    tables: Any = field(default=None, kw_only=True)  # for packing and for summaries

    def shape(self, inputs: list[Shape]) -> Shape:
        return self.unpooled(inputs[0])


@dataclass(eq=False)
class Pool(Op):
    """The maximum or the mean of each window."""

    kind: str  # "max_pool" or "mean_pool"
    window: Window
    counts_padding: bool = False

    def shape(self, inputs: list[Shape]) -> Shape:
        return self.window.over(inputs[0])


@dataclass(eq=False)
class AdaptiveMean(Op):
    """Mean pooling to a given size. None keeps that side as it is."""

    size: tuple[int | None, int | None]
    only_grows: bool = False  # a longer side stays as it is too

    def shape(self, inputs: list[Shape]) -> Shape:
        (x,) = inputs
        height, width = (
            max(wanted or side, side if self.only_grows else 0)
            for wanted, side in zip(self.size, (x.height, x.width), strict=True)
        )
        return x._replace(height=height, width=width)


@dataclass(eq=False)
class Map(Op):
    """Elementwise arithmetic.

    activation(first * scale + shift), with any second input added or multiplied in before it.
    """

    scale: Floats | None = None
    shift: Floats | None = None
    multiplies: bool = False
    activation: Activation = IDENTITY

    def shape(self, inputs: list[Shape]) -> Shape:
        return _scaled(broadcast(inputs), self.scale)


@dataclass(eq=False)
class Concat(Op):
    """Joins its inputs along the channels, and then gives activation(x * scale + shift)."""

    scale: Floats | None = None
    shift: Floats | None = None
    activation: Activation = IDENTITY

    @property
    def only_joins(self) -> bool:
        """Whether its inputs' values stay as they are."""
        return self.scale is None and self.activation == IDENTITY

    def shape(self, inputs: list[Shape]) -> Shape:
        if len({x._replace(channels=0) for x in inputs}) > 1:
            raise ValueError(f"cannot concatenate the channels of {[x.size for x in inputs]}")
        return _scaled(inputs[0]._replace(channels=sum(x.channels for x in inputs)), self.scale)


@dataclass(eq=False)
class Pick(Op):
    """Some of `total` channels, in any order. An index of -1 gives zeros."""

    index: NDArray[np.int64]
    total: int

    @classmethod
    def spreading(cls, source: str, output: str, places: NDArray[np.int64], count: int) -> "Pick":
        """Puts each channel in its place among `count`, with zeros between."""
        index = np.full(count, -1, np.int64)
        index[places] = np.arange(len(places))
        return cls([source], output, index, len(places))

    def shape(self, inputs: list[Shape]) -> Shape:
        (x,) = inputs
        _check_channels(x, self.total)
        return x._replace(channels=len(self.index))


@dataclass(eq=False)
class Flatten(Op):
    """Turns each image into one row, in PyTorch's order."""

    def shape(self, inputs: list[Shape]) -> Shape:
        return Shape(inputs[0].images, 1, 1, inputs[0].per_image, True)


def broadcast(shapes: list[Shape]) -> Shape:
    """Along every axis but the channels."""
    if len(set(shapes)) == 1:
        return shapes[0]
    sizes = [{shape[axis] for shape in shapes} - {1} or {1} for axis in range(3)]
    if len({shape[3:] for shape in shapes}) > 1 or any(len(size) > 1 for size in sizes):
        raise ValueError(f"cannot combine tensors of shapes {[x.size for x in shapes]}")
    images, height, width = (size.pop() for size in sizes)
    return shapes[0]._replace(images=images, height=height, width=width)


def shapes_of(ops: list[Op], inputs: dict[str, Shape]) -> dict[str, Shape]:
    """The shape of every value, by name."""
    shapes = dict(inputs)
    for op in ops:
        shapes[op.output] = op.shape([shapes[name] for name in op.inputs])
    return shapes


def _scaled(x: Shape, scale: Floats | None) -> Shape:
    if scale is not None:
        _check_channels(x, len(scale))
    return x


def _check_channels(x: Shape, count: int) -> None:
    if x.channels != count:
        raise ValueError(f"expected input of shape (N, {count}, H, W), not {x.size}")
