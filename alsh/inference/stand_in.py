"""What an optimized model keeps of its original, so that it can take that one's place."""

from dataclasses import dataclass
from typing import Any

from torch import Tensor, nn
from torch.utils._pytree import tree_leaves

from alsh.graph.calls import Call
from alsh.nn.conv import ALSHConv2d
from alsh.nn.selectors import settings_of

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


@dataclass(frozen=True)
class Borrowed:
    """All that `alsh.save` needs of the model that was optimized, with no copy of its weights."""

    state: dict[str, Tensor]  # shares the model's memory
    versions: dict[str, int]  # PyTorch counts each tensor's in-place changes
    selectors: dict[str, dict[str, Any]]
    example: Call  # on the meta device: only its shapes and types
    backend: str
    skip_zeros: bool

    @classmethod
    def of(cls, model: nn.Module, example: Call, backend: str, skip_zeros: bool) -> "Borrowed":
        """From the arguments of `optimize`."""
        state = weights_of(model)
        layers = {name: m for name, m in model.named_modules() if isinstance(m, ALSHConv2d)}
        named = {name: settings_of(layer.selector) for name, layer in layers.items()}
        selectors = {name: settings for name, settings in named.items() if settings}
        outline = example.map(lambda x: x.new_empty(x.shape, device="meta"))
        return cls(state, _versions(state), selectors, outline, backend, skip_zeros)

    def has_changed(self) -> bool:
        """Whether a weight was written to since, as by training."""
        return _versions(self.state) != self.versions


def weights_of(model: nn.Module) -> dict[str, Tensor]:
    """Every parameter and buffer, also those that a state dict leaves out."""
    named = (
        *model.named_parameters(remove_duplicate=False),
        *model.named_buffers(remove_duplicate=False),
    )
    return {name: tensor.detach() for name, tensor in named}


def _versions(state: dict[str, Tensor]) -> dict[str, int]:
    return {name: x._version for name, x in state.items() if not x.is_inference()}
