"""A kernel with its settings, and how users and files write it."""

import re
from typing import NamedTuple

_NAME = re.compile(
    r"(direct|depthwise|onednn|onednn int8|int8 depthwise|patch)|(winograd [468]|int16 [468]|int8 [248])"
    r"|(sparse|paired) (\d{2,3})x(\d{1,4})"
)


class Kernel(NamedTuple):
    """One way to run a convolution.

    It is spelled by its kind; as "winograd" or "int16 TILE"; as "int8 PRODUCTS"; or as "sparse"
    or "paired FILTERSxCHANNELS".
    """

    kind: str
    block: int = 0  # a tile's side, the channels of a sparse sweep, or the products in a 16-bit sum
    panel: int = 0  # the filters of a sparse sweep

    def __str__(self) -> str:
        if self.panel:
            return f"{self.kind} {self.panel}x{self.block}"
        return f"{self.kind} {self.block}" if self.block else self.kind

    @classmethod
    def named(cls, name: object) -> "Kernel":
        """The kernel with this spelling."""
        match = _NAME.fullmatch(name) if isinstance(name, str) else None
        if match is None or (
            match[3] and (int(match[4]) % 16 or not int(match[4]) * int(match[5]))
        ):
            raise ValueError(
                f"{name!r} is no kernel; write direct, depthwise, onednn, winograd 4, 6 or 8, or "
                "sparse or paired FILTERSxCHANNELS with the filters a multiple of 16"
            )
        if match[2]:
            kind, block = match[2].split()
            return cls(kind, int(block))
        return cls(match[1] or match[3], int(match[5] or 0), int(match[4] or 0))
