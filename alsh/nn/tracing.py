"""torch.fx graphs in which this library's layers stay whole."""

import inspect
import warnings
from typing import TypeGuard, TypeVar

from torch import fx, nn

Module = TypeVar("Module", bound=nn.Module)


class UntraceableError(ValueError):
    """torch.fx cannot record the model's forward pass."""


class _Tracer(fx.Tracer):
    def is_leaf_module(self, m: nn.Module, module_qualified_name: str) -> bool:
        ours = any(kind.__module__.startswith("alsh.") for kind in type(m).__mro__)
        return ours or has_hooks(m) or super().is_leaf_module(m, module_qualified_name)


def trace(model: nn.Module) -> fx.Graph:
    """The graph of `model(x)`."""
    if has_hooks(model):
        raise UntraceableError("it has forward hooks, which a graph would lose")
    if len(inspect.signature(model.forward).parameters) != 1:
        raise UntraceableError("its forward takes more than the one input")
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            return _Tracer().trace(model)
    except Exception as error:  # tracing runs the user's code, which can raise anything
        raise UntraceableError(f"torch.fx cannot trace it: {error}") from error


def called_module(root: nn.Module, node: fx.Node) -> nn.Module | None:
    return root.get_submodule(str(node.target)) if node.op == "call_module" else None


def has_hooks(module: nn.Module) -> bool:
    return bool(module._forward_hooks or module._forward_pre_hooks)


def is_plain(module: nn.Module | None, kind: type[Module]) -> TypeGuard[Module]:
    """Exactly this class and without hooks, so that its behaviour is known."""
    return type(module) is kind and not has_hooks(module)
