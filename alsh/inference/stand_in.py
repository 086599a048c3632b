"""What an optimized model keeps of its original, so that it can take that one's place."""

from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.utils._pytree import tree_leaves

from alsh._base.ambient import CPU
from alsh._base.moved import old_names
from alsh.nn.conv import ALSHConv2d
from alsh.nn.selectors import settings_of

__getattr__ = old_names(__name__)

_OF_ANY_MODULE = frozenset(dir(nn.Module()))


def description_of(model: nn.Module) -> dict[str, Any]:
    """Its public attributes that are no weights, layers or code, such as `config`."""
    found = {
        name: value
        for kind in reversed(type(model).__mro__)
        for name, value in vars(kind).items()
        if isinstance(value, (str, int, float))
    }
    for name, value in vars(model).items():
        if not any(callable(leaf) or isinstance(leaf, Tensor) for leaf in tree_leaves(value)):
            found[name] = value
    return {k: v for k, v in found.items() if not k.startswith("_") and k not in _OF_ANY_MODULE}


class Original(NamedTuple):
    """What an optimized model says of itself, in its original's place."""

    device: torch.device = CPU
    dtype: torch.dtype = torch.float32
    input_dtype: torch.dtype | None = None  # if it takes floats
    description: dict[str, Any] | None = None


def selectors_of(model: nn.Module) -> dict[str, dict[str, Any]]:
    """By layer, the settings of each selector that is the library's own."""
    layers = {name: m for name, m in model.named_modules() if isinstance(m, ALSHConv2d)}
    named = {name: settings_of(layer.selector) for name, layer in layers.items()}
    return {name: settings for name, settings in named.items() if settings}


def weights_of(model: nn.Module) -> dict[str, Tensor]:
    """Every parameter and buffer, also those that a state dict leaves out."""
    named = (
        *model.named_parameters(remove_duplicate=False),
        *model.named_buffers(remove_duplicate=False),
    )
    return {name: tensor.detach() for name, tensor in named}
