"""What the record of a kind of kernel says: when it can run, how it packs, and what it costs."""

from alsh.inference.static.packing import Packed, Unpacked
from alsh.inference.static.roundings import Rounding
from alsh.runtime.kernel_names import Kernel
from alsh.runtime.ops import Conv, Shape

_BYTES_PER_CYCLE = 6  # of weights, from memory


class KernelKind:
    """Its other half, which says how it runs, is in runtime/kernels.py."""

    skips_zeros = False
    by_patch = False  # it runs the layers that choose filters for each patch, and no others
    needs_finite_weights = False  # it would move or drop the NaNs that other weights cause

    def can_run(self, kernel: Kernel, conv: Conv) -> bool:
        """Whether it computes this convolution, with these settings."""
        return True

    def proposals(self, conv: Conv) -> list[Kernel]:
        """The settings whose cost is worth estimating."""
        return []

    def pack(self, kernel: Kernel, conv: Conv) -> Packed:
        """The weights in its layout, which csrc/static/steps.hpp describes."""
        raise NotImplementedError

    def pack_rounded(self, rounding: Rounding, conv: Conv) -> Packed:
        """The same for a kernel that multiplies integers."""
        raise NotImplementedError

    def unpack(self, packed: Packed, conv: Conv) -> Unpacked:
        """The floats that the packed weights stand for. Of `conv`'s own it reads only the shape."""
        raise NotImplementedError

    def rounding(self, packed: Packed, conv: Conv) -> Rounding | None:
        """What `pack_rounded` was given, where that can be had back exactly."""
        return None

    def without_pytorch(self, kernel: Kernel, conv: Conv) -> Kernel:
        """The kernel that takes its place in a file."""
        return kernel

    def weight_count(self, kernel: Kernel, conv: Conv) -> int:
        """How many floats' worth of weights it keeps, without padding."""
        return conv.weight.numel()

    def work(self, kernel: Kernel, conv: Conv, x: Shape, density: float) -> float:
        """Cycles of arithmetic, on a core that does 16 multiply-adds a cycle."""
        raise NotImplementedError

    def share_read(self, conv: Conv, x: Shape, density: float) -> float:
        """The share of its weights that one call reads."""
        return 1

    def cycles(self, kernel: Kernel, conv: Conv, x: Shape, density: float) -> float:
        """A rough cost, in which arithmetic and the fetching of weights mostly overlap."""
        work = self.work(kernel, conv, x, density)
        weights = self.weight_count(kernel, conv) * self.share_read(conv, x, density)
        fetching = 4 * weights / _BYTES_PER_CYCLE
        return max(work, fetching) + 0.25 * min(work, fetching)
