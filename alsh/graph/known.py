"""Which module classes have a behaviour that is known: PyTorch's, and those that are declared."""

from typing import TypeVar

from torch import nn

ModuleClass = TypeVar("ModuleClass", bound=type[nn.Module])

_declared: set[type] = set()


class SameConv2d(nn.Conv2d):
    """Stands for timm's Conv2dSame, which pads each input as TensorFlow's "SAME" does."""


# By name, so that timm is not imported. Subclasses may do anything, and do not count.
_STAND_INS: dict[str, type[nn.Module]] = {
    "timm.layers.linear.Linear": nn.Linear,
    "timm.layers.conv2d_same.Conv2dSame": SameConv2d,
}


def full_name(module: object) -> str:
    """Of its class."""
    return f"{type(module).__module__}.{type(module).__name__}"


def kind_of(module: object) -> type:
    """Its class, or the one that does the same, for a known layer of another package."""
    return _STAND_INS.get(full_name(module), type(module))


def own_layer(kind: ModuleClass) -> ModuleClass:
    """Declares a class that graphs call as a whole, and that keeps no state in evaluation.

    It may list attributes that only cache or report in a class attribute, `caches`.
    """
    _declared.add(kind)
    return kind


def is_ours(module: nn.Module) -> bool:
    """Whether its class, or a base of it, is declared."""
    return not _declared.isdisjoint(type(module).__mro__)


def is_from_torch(module: nn.Module) -> bool:
    """Whether its very class is one of torch.nn's."""
    return type(module).__module__.startswith("torch.nn.")


def is_known(module: nn.Module) -> bool:
    """Whether its very class is PyTorch's, declared or stood in for. A subclass may do anything."""
    return type(module) in _declared or is_from_torch(module) or full_name(module) in _STAND_INS
