"""The kernels that can run a convolution. `KINDS` has one record for each, by its name."""

from dataclasses import replace

import torch

from alsh.inference.static.kernels.direct import DepthwiseKind, DirectKind, OneDnnKind
from alsh.inference.static.kernels.int8 import Int8DepthwiseKind, Int8Kind, OneDnnInt8Kind
from alsh.inference.static.kernels.int16 import Int16Kind
from alsh.inference.static.kernels.kind import KernelKind
from alsh.inference.static.kernels.patch import PatchKind
from alsh.inference.static.kernels.sparse import PairedKind, SparseKind
from alsh.inference.static.kernels.winograd import WinogradKind
from alsh.inference.static.packing import Unpacked
from alsh.inference.static.roundings import Rounding
from alsh.runtime.kernel_names import Kernel as Kernel
from alsh.runtime.kernels import EXACT as EXACT
from alsh.runtime.kernels import RUNNERS
from alsh.runtime.ops import Conv, PatchConv, Shape
from alsh.runtime.packed import Packed

KINDS: dict[str, KernelKind] = {
    "direct": DirectKind(),
    "depthwise": DepthwiseKind(),
    "onednn": OneDnnKind(),
    "winograd": WinogradKind(),
    "sparse": SparseKind(),
    "paired": PairedKind(),
    "patch": PatchKind(),
    "int8": Int8Kind(),
    "int8 depthwise": Int8DepthwiseKind(),
    "onednn int8": OneDnnInt8Kind(),
    "int16": Int16Kind(),
}
SKIPS_ZEROS = tuple(name for name, kind in KINDS.items() if kind.skips_zeros)


def plainest(conv: Conv) -> Kernel:
    """The kernel that sums the same products as PyTorch does."""
    if isinstance(conv, PatchConv):
        return Kernel("patch")
    return Kernel("depthwise" if can_run(Kernel("depthwise"), conv) else "direct")


def can_run(kernel: Kernel, conv: Conv) -> bool:
    """Whether this kernel computes this convolution."""
    kind = KINDS[kernel.kind]
    return kind.by_patch == isinstance(conv, PatchConv) and kind.can_run(kernel, conv)


def pack(conv: Conv, kernel: Kernel) -> Packed:
    """The convolution's weights in the layout that the kernel reads."""
    return KINDS[kernel.kind].pack(kernel, conv)


def pack_rounded(conv: Conv, rounding: Rounding) -> Packed:
    """The same for an integer kernel."""
    return KINDS[rounding.kernel.kind].pack_rounded(rounding, conv)


def unpack(conv: Conv, packed: Packed) -> Unpacked:
    """The weight and bias in floats, as arrays that may share the packed ones' memory."""
    return KINDS[packed.kernel.kind].unpack(packed, conv)


def with_weights(conv: Conv, packed: Packed) -> Conv:
    """The operation of a built program, with float weights again."""
    weight, bias = (torch.from_numpy(array.copy()) for array in unpack(conv, packed))
    return replace(conv, weight=weight, bias=bias)


def repack(conv: Conv, packed: Packed, kernel: Kernel) -> Packed:
    """For another kernel of the same precision."""
    if kernel == packed.kernel:
        return packed
    if rounding := KINDS[packed.kernel.kind].rounding(packed, conv):
        return pack_rounded(conv, replace(rounding, kernel=kernel))
    return pack(with_weights(conv, packed), kernel)


def without_pytorch(kernel: Kernel, conv: Conv) -> Kernel:
    """The kernel itself, or the native one that takes its place."""
    return KINDS[kernel.kind].without_pytorch(kernel, conv)


def has_integer_kernel(conv: Conv) -> bool:
    """Whether any can run it on this CPU."""
    kinds = (kind for name, kind in KINDS.items() if RUNNERS[name].precision != EXACT)
    proposed = (kernel for kind in kinds for kernel in kind.proposals(conv))
    return bool(conv.weight.sum().isfinite()) and any(can_run(kernel, conv) for kernel in proposed)


def precision_of(kernel: Kernel) -> str:
    """The type of its products: "float32", "int16" or "int8"."""
    return RUNNERS[kernel.kind].precision


def packed_weights(kernel: Kernel, conv: Conv) -> int:
    """How many floats' worth of weights the kernel keeps, without padding."""
    return KINDS[kernel.kind].weight_count(kernel, conv)


def ranked(
    conv: Conv, x: Shape, density: float, precision: str = EXACT
) -> list[tuple[float, Kernel]]:
    """Native kernels with their estimated cycles, best first. `density` is the share of non-zeros."""
    finite = bool(conv.weight.sum().isfinite())
    return sorted(
        (kind.cycles(kernel, conv, x, density), kernel)
        for name, kind in KINDS.items()
        if RUNNERS[name].precision == precision and (finite or not kind.needs_finite_weights)
        for kernel in kind.proposals(conv)
        if can_run(kernel, conv)
    )
