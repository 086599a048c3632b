"""What the record of a kind of kernel says: when it can run, how it packs, and what it costs."""

from typing import Any

from alsh.inference.static.kernel_names import Kernel
from alsh.inference.static.ops import Conv, Shape, Window
from alsh.inference.static.packing import Packed
from alsh.inference.static.roundings import Rounding
from alsh.inference.static.steps import Convolution

_BYTES_PER_CYCLE = 6  # of weights, from memory


class KernelKind:
    """The planner adds steps of their own for whatever a kernel cannot do."""

    precision = "float32"  # of its products
    pads = True  # whether it takes an input that is not padded yet
    strides = True  # if not, each stride x stride cell of the input becomes one pixel
    adds = True  # whether it can add a second input to its output
    activates = True
    writes_bytes = False  # whether it can round its output for an int8 layer that reads it
    skips_zeros = False
    by_patch = False  # it runs the layers that choose filters for each patch, and no others
    needs_finite_weights = False  # it would move or drop the NaNs that other weights cause

    def can_run(self, kernel: Kernel, conv: Conv) -> bool:
        """Whether it computes this convolution, with these settings."""
        return True

    def proposals(self, conv: Conv) -> list[Kernel]:
        """The settings whose cost is worth estimating."""
        return []

    def pools(self, conv: Conv, window: Window) -> bool:
        """Whether it can do the convolution's max-pool too, when it sweeps `window`."""
        return False

    def pack(self, kernel: Kernel, conv: Conv) -> Packed:
        """The weights in its layout, which csrc/static/steps.hpp describes."""
        raise NotImplementedError

    def pack_rounded(self, rounding: Rounding, conv: Conv) -> Packed:
        """The same for a kernel that multiplies integers."""
        raise NotImplementedError

    def step(self, packed: Packed, conv: Conv, **common: Any) -> Convolution:
        """Its step, from the parameters that every `Convolution` has."""
        raise NotImplementedError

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
