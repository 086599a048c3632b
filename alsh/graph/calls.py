"""The arguments of one call of a model."""

import inspect
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor, nn
from torch.utils._pytree import tree_flatten, tree_leaves, tree_map_only

_CONSTANTS = (type(None), bool, int, float, str, torch.dtype, torch.device)


@dataclass(frozen=True)
class Call:
    """Positional and keyword arguments, with ways to find and replace the tensors among them."""

    args: tuple[Any, ...]
    kwargs: dict[str, Any] = field(default_factory=dict)

    @classmethod
    def from_example(cls, model: nn.Module, example: Any) -> "Call":
        """A tuple holds positional arguments, and a dict keywords, if `forward` takes them so."""
        call = example if isinstance(example, Call) else cls((example,))
        if type(example) is tuple and cls(example).fits(model.forward):
            call = cls(example)
        elif isinstance(example, Mapping) and cls((), dict(example)).fits(model.forward):
            call = cls((), dict(example))
        if not call.tensors():
            raise TypeError(
                "example_input must be a tensor, or a tuple, list or dict with tensors, not "
                f"{type(example).__name__}"
            )
        return call

    def fits(self, forward: Callable[..., Any]) -> bool:
        try:
            signature_of(forward).bind(*self.args, **self.kwargs)
        except TypeError:
            return False
        return True

    def tensors(self) -> list[Tensor]:
        return [x for x in tree_leaves((self.args, self.kwargs)) if isinstance(x, Tensor)]

    def map(self, change: Callable[[Tensor], Any]) -> "Call":
        return Call(*tree_map_only(Tensor, change, (self.args, self.kwargs)))

    def with_tensors(self, tensors: list[Tensor]) -> "Call":
        given = iter(tensors)
        return self.map(lambda _: next(given))

    def clone(self) -> "Call":
        return self.map(lambda x: x.detach().clone())

    def bound(self, signature: inspect.Signature) -> "Call":
        """One spelling for all ways to pass the same values."""
        arguments = signature.bind(*self.args, **self.kwargs)
        arguments.apply_defaults()
        return Call(arguments.args, dict(sorted(arguments.kwargs.items())))

    def has_only_constants_and_tensors(self) -> bool:
        leaves = tree_leaves((self.args, self.kwargs))
        return all(isinstance(leaf, (Tensor, *_CONSTANTS)) for leaf in leaves)

    def outline(self) -> tuple[Any, ...]:
        """All that a graph takes as fixed: the nesting, the constants and the tensors' ranks."""
        leaves, nesting = tree_flatten((self.args, self.kwargs))
        return str(nesting), *(x.dim() if isinstance(x, Tensor) else repr(x) for x in leaves)

    def on(self, function: Callable[..., Any]) -> Any:
        return function(*self.args, **self.kwargs)


def signature_of(forward: Callable[..., Any]) -> inspect.Signature:
    """Without annotations, which may not pickle."""
    try:
        parameters = inspect.signature(forward).parameters.values()
    except ValueError:  # compiled code
        parameters = inspect.signature(lambda *args, **kwargs: None).parameters.values()
    return inspect.Signature([p.replace(annotation=p.empty) for p in parameters])
