"""Reading a user's batches, once, as calls of a model."""

import inspect
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

from torch import Tensor

from alsh.graph.calls import Call

Batches = Tensor | Mapping[str, Any] | Iterable[Tensor | Sequence[Any] | Mapping[str, Any]]


def read_batches(batches: Batches, signature: inspect.Signature, name: str) -> Iterator[Call]:
    """Copies, because a loader may refill one buffer. Labels are left out."""
    if not isinstance(batches, Iterable):
        raise TypeError(f"{name} must be a tensor or hold batches, not {type(batches).__name__}")
    items: Iterable[Any] = [batches] if isinstance(batches, (Tensor, Mapping)) else batches
    for item in items:
        call = _as_call(item, signature)
        images = images_of(call)
        if not images or not all(x.is_floating_point() for x in images):
            first = (call.tensors() or [item])[0]
            given = type(first).__name__
            given = f"{first.dtype} {tuple(first.shape)}" if isinstance(first, Tensor) else given
            raise ValueError(
                f"{name} must give float batches of shape (N, C, H, W), alone or first in a "
                f"pair, not {given}"
            )
        yield call.clone()


def images_of(call: Call) -> list[Tensor]:
    """The call's first batch, or its list of single images as batches of one."""
    first: Any = next(iter((*call.args, *call.kwargs.values())), None)
    if _is_image_list(first):
        return [x[None] for x in first]
    return [x for x in call.tensors() if x.dim() == 4][:1]


def _is_image_list(value: Any) -> Any:
    is_list = isinstance(value, (list, tuple)) and len(value) > 0
    return is_list and all(isinstance(x, Tensor) and x.dim() == 3 for x in value)


def _as_call(item: Any, signature: inspect.Signature) -> Call:
    named = [p for p in signature.parameters.values() if p.kind < p.VAR_POSITIONAL]
    required = sum(p.default is p.empty for p in named)
    if isinstance(item, Mapping):
        keywords = {key: value for key, value in item.items() if key in signature.parameters}
        return Call((), keywords) if keywords else Call((dict(item),))
    if not isinstance(item, (tuple, list)) or not item or _is_image_list(item):
        return Call((item,))
    if isinstance(item[0], Mapping) or (required > 1 and isinstance(item[0], (tuple, list))):
        return _as_call(item[0], signature)
    return Call(tuple(item[: max(1, required)]))
