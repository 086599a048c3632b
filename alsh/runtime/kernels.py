"""How each kind of kernel runs, which is all that the planner asks. `RUNNERS` has them by name.

The records in inference/static/kernels say how their weights are chosen and packed.
"""

from typing import Any

from alsh.runtime import steps
from alsh.runtime.integer_forms import integer_form
from alsh.runtime.ops import Conv, Window
from alsh.runtime.packed import Packed

EXACT = "float32"
_HALVING = Window((2, 2), (2, 2))


class Runner:
    """The planner adds steps of their own for whatever a kernel cannot do."""

    precision = EXACT  # of its products
    pads = True  # whether it takes an input that is not padded yet
    strides = True  # if not, each stride x stride cell of the input becomes one pixel
    adds = True  # whether it can add a second input to its output
    activates = True
    needs_pytorch = False

    def pools(self, conv: Conv, window: Window) -> bool:
        """Whether it can do the convolution's max-pool too, when it sweeps `window`."""
        return False

    def writes_bytes(self, conv: Conv) -> bool:
        """Whether it can round its output for an int8 layer that reads it."""
        return False

    def step(self, packed: Packed, conv: Conv, **common: Any) -> steps.Convolution:
        """Its step, from the parameters that every `Convolution` has and the packed settings."""
        raise NotImplementedError


class _Direct(Runner):
    pads = False

    def pools(self, conv: Conv, window: Window) -> bool:
        return True

    def step(self, packed: Packed, conv: Conv, **common: Any) -> steps.Convolution:
        return steps.Direct(panel=packed.panel, groups=packed.groups, **common)


class _Depthwise(Runner):
    adds = False

    def step(self, packed: Packed, conv: Conv, **common: Any) -> steps.Convolution:
        return steps.Depthwise(**common)


class _OneDnn(Runner):
    adds = activates = False
    needs_pytorch = True

    def step(self, packed: Packed, conv: Conv, **common: Any) -> steps.Convolution:
        return steps.OneDnn(groups=conv.groups, **common)


class _Winograd(Runner):
    strides = False

    def pools(self, conv: Conv, window: Window) -> bool:
        return (
            conv.pool == _HALVING and conv.activation.curve == "clamp" and window.size[0] % 2 == 1
        )

    def step(self, packed: Packed, conv: Conv, **common: Any) -> steps.Convolution:
        return steps.Winograd(panel=packed.panel, tile=packed.kernel.block, **common)


class _Sparse(Runner):
    def step(self, packed: Packed, conv: Conv, **common: Any) -> steps.Convolution:
        return steps.Sparse(panel=packed.panel, block=packed.kernel.block, **common)


class _Paired(Runner):
    def step(self, packed: Packed, conv: Conv, **common: Any) -> steps.Convolution:
        return steps.Paired(panel=packed.panel, block=packed.kernel.block, **common)


class _Patch(Runner):
    def step(self, packed: Packed, conv: Conv, **common: Any) -> steps.Convolution:
        return steps.Patch(block=packed.block, **common)


class _Int8(Runner):
    precision = "int8"
    pads = False

    def pools(self, conv: Conv, window: Window) -> bool:
        return conv.activation.curve == "clamp"  # it pools the sums, before the activation

    def writes_bytes(self, conv: Conv) -> bool:
        return True

    def step(self, packed: Packed, conv: Conv, **common: Any) -> steps.Convolution:
        return steps.Int8(integer_form=integer_form(), **common)


class _Int8Depthwise(_Int8):
    def pools(self, conv: Conv, window: Window) -> bool:
        return False

    def step(self, packed: Packed, conv: Conv, **common: Any) -> steps.Convolution:
        return steps.Int8Depthwise(integer_form=integer_form(), **common)


class _OneDnnInt8(_OneDnn):
    precision = "int8"
    pads = False

    def step(self, packed: Packed, conv: Conv, **common: Any) -> steps.Convolution:
        return steps.OneDnnInt8(groups=1, **common)


class _Int16(_Winograd):
    precision = "int16"

    def writes_bytes(self, conv: Conv) -> bool:
        return conv.activation.curve == "clamp"

    def step(self, packed: Packed, conv: Conv, **common: Any) -> steps.Convolution:
        own: dict[str, Any] = {"panel": packed.panel, "tile": packed.kernel.block}
        return steps.Int16(integer_form=integer_form(), **own, **common)


RUNNERS: dict[str, Runner] = {
    "direct": _Direct(),
    "depthwise": _Depthwise(),
    "onednn": _OneDnn(),
    "winograd": _Winograd(),
    "sparse": _Sparse(),
    "paired": _Paired(),
    "patch": _Patch(),
    "int8": _Int8(),
    "int8 depthwise": _Int8Depthwise(),
    "onednn int8": _OneDnnInt8(),
    "int16": _Int16(),
}
