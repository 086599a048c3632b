"""Where a program's values lie in memory."""

import math
from dataclasses import dataclass
from typing import NamedTuple

from alsh.runtime.ops import Shape

ARENA = 0  # the buffer that holds every value but the inputs and outputs


@dataclass(eq=False)
class Storage:
    """A run of floats in one of a program's buffers."""

    size: int
    buffer: int = ARENA
    start: int = 0


class View(NamedTuple):
    """A value, or a part of one, within a storage. Strides are in values, for (N, H, W, C)."""

    storage: Storage
    shape: Shape
    strides: tuple[int, int, int, int]
    offset: int = 0
    is_bytes: bool = False
    is_halves: bool = False  # bfloat16

    @classmethod
    def new(cls, shape: Shape, buffer: int = ARENA, channels_last: bool = True) -> "View":
        """A whole value in a storage of its own."""
        _, height, width, channels, _ = shape
        inner = (width * channels, channels, 1) if channels_last else (width, 1, height * width)
        return cls(
            Storage(shape.images * shape.per_image, buffer), shape, (shape.per_image, *inner)
        )

    @classmethod
    def of_bytes(cls, shape: Shape) -> "View":
        """A whole value in bytes, with the 16 more that a kernel may read beyond it."""
        storage = Storage(shape.images * shape.per_image // 4 + 5)
        return cls.new(shape)._replace(storage=storage, is_bytes=True)

    def part(self, top: int, left: int, height: int, width: int) -> "View":
        """A rectangle of its pixels."""
        offset = self.offset + top * self.strides[1] + left * self.strides[2]
        return self._replace(shape=self.shape._replace(height=height, width=width), offset=offset)

    def channels(self, first: int, count: int) -> "View":
        """A run of its channels."""
        shape = self.shape._replace(channels=count)
        return self._replace(shape=shape, offset=self.offset + first * self.strides[3])

    def every(self, down: int, across: int, top: int = 0) -> "View":
        """Every `down`-th row from `top`, and every `across`-th pixel of it."""
        height, width = (
            math.ceil((self.shape.height - top) / down),
            math.ceil(self.shape.width / across),
        )
        images, rows, pixels, channels = self.strides
        return self._replace(
            shape=self.shape._replace(height=height, width=width),
            strides=(images, rows * down, pixels * across, channels),
            offset=self.offset + top * rows,
        )

    def broadcast_to(self, shape: Shape) -> "View":
        """Repeated along the axes where it has one entry."""
        images, rows, pixels = (self.strides[i] * (self.shape[i] == shape[i]) for i in range(3))
        return self._replace(shape=shape, strides=(images, rows, pixels, self.strides[3]))

    @property
    def start(self) -> int:
        """Its first value's place in the storage's buffer."""
        return (
            self.storage.start * (4 if self.is_bytes else 2 if self.is_halves else 1) + self.offset
        )

    @property
    def native(self) -> dict[str, int]:
        """As the C++ side reads it."""
        named = {"buffer": self.storage.buffer, "offset": self.start}
        named["is_bytes"], named["is_halves"] = self.is_bytes, self.is_halves
        named["image_stride"], named["row_stride"] = self.strides[:2]
        named["pixel_stride"], named["channel_stride"] = self.strides[2:]
        return named | self.shape._asdict()
