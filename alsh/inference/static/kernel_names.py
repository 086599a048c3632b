"""A kernel with its settings, and how users and files write it."""

import re
from typing import NamedTuple

_NAME = re.compile(
    r"(direct|depthwise|onednn|patch)|(winograd) ([468])|(sparse|paired) (\d{2,3})x(\d{1,4})"
)


class Kernel(NamedTuple):
    """One way to run a convolution.

    It is spelled by its kind; as "winograd TILE"; or as "sparse" or "paired FILTERSxCHANNELS".
    """

    kind: str
    block: int = 0  # a Winograd tile's side, or the channels of a sparse sweep
    panel: int = 0  # the filters of a sparse sweep

    def __str__(self) -> str:
        if self.panel:
            return f"{self.kind} {self.panel}x{self.block}"
        return f"winograd {self.block}" if self.kind == "winograd" else self.kind

    @classmethod
    def named(cls, name: object) -> "Kernel":
        """The kernel with this spelling."""
        match = _NAME.fullmatch(name) if isinstance(name, str) else None
        if match is None or (
            match[4] and (int(match[5]) % 16 or not int(match[5]) * int(match[6]))
        ):
            raise ValueError(
                f"{name!r} is no kernel; write direct, depthwise, onednn, winograd 4, 6 or 8, or "
                "sparse or paired FILTERSxCHANNELS with the filters a multiple of 16"
            )
        return cls(
            match[1] or match[2] or match[4], int(match[3] or match[6] or 0), int(match[5] or 0)
        )
