"""The kernels that can run a convolution, and a rough cost that decides which are worth timing."""

import math
import re
from typing import NamedTuple

import torch

from alsh import _extension
from alsh.inference.engine.ops import Conv, PatchConv, Shape

# By the kernel's side: the sides of the input tiles that the native code has.
_WINOGRAD_TILES = {3: (4, 6, 8), 4: (8,), 5: (6, 8)}
_SPARSE_PANELS: dict[str, dict[int, tuple[int, ...]]] = {  # by vector width
    "sparse": {16: (64, 128), 8: (64, 96), 4: (32, 64)},
    "paired": {16: (64, 128), 8: (48,), 4: (48,)},
}
SKIPS_ZEROS = tuple(_SPARSE_PANELS)
_BYTES_PER_CYCLE = 6  # of weights, from memory
_NAME = re.compile(
    r"(direct|depthwise|onednn|patch)|(winograd) ([468])|(sparse|paired) (\d{2,3})x(\d{1,4})"
)


class Kernel(NamedTuple):
    """Spelled by its kind; as "winograd TILE"; or as "sparse" or "paired FILTERSxCHANNELS"."""

    kind: str
    block: int = 0  # a Winograd tile's side, or the channels of a sparse sweep
    panel: int = 0  # the filters of a sparse sweep

    def __str__(self) -> str:
        if self.kind in SKIPS_ZEROS:
            return f"{self.kind} {self.panel}x{self.block}"
        return f"winograd {self.block}" if self.kind == "winograd" else self.kind

    @classmethod
    def named(cls, name: object) -> "Kernel":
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


def lanes() -> int:
    return _extension.FORMS[_extension.form()]


def even_parts(count: int, most: int, multiple: int = 16) -> int:
    """The size, a multiple of `multiple`, that cuts `count` into the fewest and most equal parts."""
    return math.ceil(count / math.ceil(count / most) / multiple) * multiple


def folded_side(conv: Conv) -> int:
    """The kernel's side once each stride x stride cell of the input is one pixel."""
    return math.ceil(conv.window.size[0] / conv.window.stride[0])


def plainest(conv: Conv) -> Kernel:
    """Sums the same products as PyTorch does."""
    if isinstance(conv, PatchConv):
        return Kernel("patch")
    return Kernel("depthwise" if conv.groups == conv.channels == conv.filters else "direct")


def can_run(kernel: Kernel, conv: Conv) -> bool:
    window = conv.window
    if kernel.kind == "patch" or isinstance(conv, PatchConv):
        return kernel == plainest(conv)
    if kernel.kind == "winograd":
        square = window.size[0] == window.size[1] and window.stride[0] == window.stride[1]
        plain = square and window.dilation == (1, 1) and conv.groups == 1
        return plain and kernel.block in _WINOGRAD_TILES.get(folded_side(conv), ())
    if kernel.kind in SKIPS_ZEROS:
        return conv.groups == 1 and window.dilation[1] == 1
    if kernel.kind == "depthwise":
        return conv.groups == conv.channels == conv.filters
    if kernel.kind == "onednn":
        usable = torch.backends.mkldnn.is_available() and bool(torch.backends.mkldnn.enabled)
        return usable and window.before == window.after
    return True


def sparse_kernels(
    filters: int, channels: int, kernel_width: int, kind: str = "sparse"
) -> list[Kernel]:
    """Sweeps whose weights fit an L1 cache of 32 KB, one of 48 KB, or only L2."""
    found = []
    for most in _SPARSE_PANELS[kind][lanes()]:
        panel = even_parts(filters, most)
        for kilobytes in (24, 36, 64):
            fitting = kilobytes * 256 // (panel * kernel_width)
            multiple = 16 if fitting >= 16 else 8
            block = even_parts(channels, max(1, fitting // multiple) * multiple, multiple)
            found.append(Kernel(kind, min(block, channels), panel))
    return list(dict.fromkeys(found))


def ranked(conv: Conv, x: Shape, density: float) -> list[tuple[float, Kernel]]:
    """Native kernels with their estimated cycles, best first. `density` is the share of non-zeros."""
    if isinstance(conv, PatchConv):
        return [(0, plainest(conv))]
    kernels = [Kernel("direct"), Kernel("depthwise")]
    if conv.weight.sum().isfinite():  # these two would move or drop the resulting NaNs
        kernels += [Kernel("winograd", side) for side in (4, 6, 8)]
        for kind in SKIPS_ZEROS:
            kernels += sparse_kernels(conv.filters, conv.channels, conv.window.size[1], kind)
    return sorted((_cycles(k, conv, x, density), k) for k in kernels if can_run(k, conv))


def packed_weights(kernel: Kernel, conv: Conv) -> int:
    """Their number, without padding."""
    if kernel.kind != "winograd":
        return conv.weight.numel()
    return (kernel.block * conv.window.stride[0]) ** 2 * conv.channels * conv.filters


def _cycles(kernel: Kernel, conv: Conv, x: Shape, density: float) -> float:
    """On a core that does 16 multiply-adds a cycle."""
    out, taps = conv.unpooled(x), math.prod(conv.window.size)
    pixels, vectors = out.images * out.height * out.width, math.ceil(conv.filters / 16)
    depth, weights = taps * conv.weight.shape[1], float(packed_weights(kernel, conv))
    if kernel.kind == "depthwise":
        work = 1.5 * pixels * taps * vectors
    elif kernel.kind == "direct":
        vectors = conv.groups * math.ceil(conv.filters / conv.groups / 16)
        work = 1.1 * max(pixels, 2) * (depth + 3) * vectors
    elif kernel.kind == "winograd":
        side, channels = (
            kernel.block - folded_side(conv) + 1,
            x.channels * conv.window.stride[0] ** 2,
        )
        tiles = out.images * math.ceil(out.height / side) * math.ceil(out.width / side)
        transforms = (kernel.block + 1) * (math.ceil(channels / 16) + 0.7 * vectors)
        work = max(tiles, 2) * kernel.block**2 * (1.12 * channels * vectors + transforms)
    else:
        panels, rows = math.ceil(conv.filters / kernel.panel), conv.window.size[0]
        inside = math.prod(
            1 - min(pad * (pad + 1) / (size * count), 2 / 3)
            for pad, size, count in zip(conv.window.before, conv.window.size, x[1:3], strict=True)
        )
        beyond_l1 = max(0, 1 - 7000 / (kernel.panel * kernel.block * conv.window.size[1]))
        per_input = max(vectors + 0.6 * panels, 3 * panels) * (1 + 0.7 * beyond_l1)
        if kernel.kind == "paired":  # a neighbour shares most zeros, and halves the loads
            density += 0.45 * density * (1 - density)
            per_input = max(1.08 * vectors, 2 * panels) * (1 + 0.3 * beyond_l1)
            pixels += out.images * out.width * (out.height % 2)
        sweeps = rows * math.ceil(x.channels / kernel.block) * (6 * panels + 2.5 * vectors)
        listing = 0.4 * min(pixels * taps, x.images * x.height * x.width) * x.channels
        work = pixels * (depth * inside * density * per_input + sweeps) + listing
        weights *= 1 - (1 - density * inside) ** pixels
    fetching = 4 * weights / _BYTES_PER_CYCLE
    return max(work, fetching) + 0.25 * min(work, fetching)
