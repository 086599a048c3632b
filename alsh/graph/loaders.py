"""Reading a user's batches, once, as calls of a model."""

import inspect
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack, suppress
from typing import Any

import torch
from torch import Tensor, nn

from alsh._base.ambient import device_of
from alsh.graph.calls import Call
from alsh.graph.state import leaving_no_trace

Batches = Tensor | Mapping[str, Any] | Iterable[Tensor | Sequence[Any] | Mapping[str, Any]]

_IMAGE_KEYS = ("pixel_values", "image", "images", "img", "input", "inputs", "x", "data")
_LABEL_KEYS = ("label", "labels", "target", "targets", "y", "label_ids")


def read_batches(
    batches: Batches, signature: inspect.Signature, name: str, model: nn.Module | None = None
) -> Iterator[Call]:
    """Copies, because a loader may refill one buffer. Labels are left out.

    A dict that names none of the model's arguments gives its images, under any usual key, unless
    `model` takes the whole dict.
    """
    if not isinstance(batches, Iterable):
        raise TypeError(f"{name} must be a tensor or hold batches, not {type(batches).__name__}")
    items: Iterable[Any] = [batches] if isinstance(batches, (Tensor, Mapping)) else batches
    takes_dict, takes_frames = None, False
    for item in items:
        call = as_call(item, signature)
        if (inside := _images_in_dict(call)) is not None:
            takes_dict = _accepts(model, call) if takes_dict is None else takes_dict
            call = call if takes_dict else Call((inside,))
        images = images_of(call)
        are_frames = all(x.dtype == torch.uint8 for x in images)
        if images and are_frames and not takes_frames:
            takes_frames = model is not None and _accepts(model, call)
        if not images or not (
            all(x.is_floating_point() for x in images) or (are_frames and takes_frames)
        ):
            first = (call.tensors() or [item])[0]
            given = type(first).__name__
            given = f"{first.dtype} {tuple(first.shape)}" if isinstance(first, Tensor) else given
            raise ValueError(
                f"{name} must give float batches of shape (N, C, H, W), or uint8 frames if the "
                f"model converts them, alone or first in a pair, not {given}"
            )
        yield call.clone()


def images_of(call: Call) -> list[Tensor]:
    """The call's first batch, or its list of single images as batches of one."""
    first: Any = next(iter((*call.args, *call.kwargs.values())), None)
    if _is_image_list(first):
        return [x[None] for x in first]
    return [x for x in call.tensors() if x.dim() == 4][:1]


def _images_in_dict(call: Call) -> Tensor | None:
    given = call.args[0] if len(call.args) == 1 else None
    if not isinstance(given, dict):
        return None
    batches = {k: v for k, v in given.items() if isinstance(v, Tensor) and v.dim() == 4}
    only = list(batches) if len(batches) == 1 else []
    return next((batches[key] for key in (*_IMAGE_KEYS, *only) if key in batches), None)


class Reached(BaseException):
    """Ends a forward pass early, past any `except Exception` in it."""


def _accepts(model: nn.Module | None, call: Call) -> bool:
    """Whether the call gets as far as a convolution, which need not be able to run yet."""

    def stop(_: nn.Module, args: tuple[Any, ...]) -> None:
        if args and isinstance(args[0], Tensor) and args[0].is_floating_point():
            raise Reached

    if model is None:
        return True
    device = device_of(model)
    with torch.no_grad(), leaving_no_trace(model, device), ExitStack() as hooks:
        for layer in model.modules():
            if isinstance(layer, nn.Conv2d):
                hooks.enter_context(layer.register_forward_pre_hook(stop))
        try:
            with suppress(Reached):
                call.clone().map(lambda x: x.to(device)).on(model)
        except Exception:  # the user's code runs here
            return False
    return True


def _is_image_list(value: Any) -> Any:
    is_list = isinstance(value, (list, tuple)) and len(value) > 0
    return is_list and all(isinstance(x, Tensor) and x.dim() == 3 for x in value)


def as_call(item: Any, signature: inspect.Signature) -> Call:
    """A loader's item as the arguments of a `forward` with this signature, without labels."""
    named = [p for p in signature.parameters.values() if p.kind < p.VAR_POSITIONAL]
    required = sum(p.default is p.empty for p in named)
    if isinstance(item, Mapping):
        optional = {n for n, p in signature.parameters.items() if p.default is not p.empty}
        wanted = set(signature.parameters) - optional.intersection(_LABEL_KEYS)
        keywords = {key: value for key, value in item.items() if key in wanted}
        return Call((), keywords) if keywords else Call((dict(item),))
    if not isinstance(item, (tuple, list)) or not item or _is_image_list(item):
        return Call((item,))
    if isinstance(item[0], Mapping) or (required > 1 and isinstance(item[0], (tuple, list))):
        return as_call(item[0], signature)
    return Call(tuple(item[: max(1, required)]))
