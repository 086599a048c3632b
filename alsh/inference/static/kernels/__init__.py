"""The kernels that can run a convolution. `KINDS` has one record for each, by its name."""

from alsh.inference.static.kernel_names import Kernel as Kernel
from alsh.inference.static.kernels.direct import DepthwiseKind, DirectKind, OneDnnKind
from alsh.inference.static.kernels.int8 import Int8Kind, OneDnnInt8Kind
from alsh.inference.static.kernels.int16 import Int16Kind
from alsh.inference.static.kernels.kind import KernelKind
from alsh.inference.static.kernels.patch import PatchKind
from alsh.inference.static.kernels.sparse import PairedKind, SparseKind
from alsh.inference.static.kernels.winograd import WinogradKind
from alsh.inference.static.ops import Conv, PatchConv, Shape
from alsh.inference.static.packing import Packed
from alsh.inference.static.roundings import Rounding

EXACT = KernelKind.precision

KINDS: dict[str, KernelKind] = {
    "direct": DirectKind(),
    "depthwise": DepthwiseKind(),
    "onednn": OneDnnKind(),
    "winograd": WinogradKind(),
    "sparse": SparseKind(),
    "paired": PairedKind(),
    "patch": PatchKind(),
    "int8": Int8Kind(),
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


def precision_of(kernel: Kernel) -> str:
    """The type of its products: "float32", "int16" or "int8"."""
    return KINDS[kernel.kind].precision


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
        for kind in KINDS.values()
        if kind.precision == precision and (finite or not kind.needs_finite_weights)
        for kernel in kind.proposals(conv)
        if can_run(kernel, conv)
    )
