"""Which module classes have a behaviour that is known: PyTorch's, and those that are declared."""

from typing import TypeVar

from torch import nn

ModuleClass = TypeVar("ModuleClass", bound=type[nn.Module])

_declared: set[type] = set()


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
    """Whether its very class is PyTorch's or declared. A user's subclass may do anything."""
    return type(module) in _declared or is_from_torch(module)
