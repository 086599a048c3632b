"""A made-up input that a saved file keeps, to tell later whether a model is the one that was saved."""

from typing import Any

import torch
from torch import Tensor

from alsh.graph.calls import Call
from alsh.graph.checking import tensors_in
from alsh.inference.probe import like_a_photo

_ANSWER_VALUES = 4096  # of the output, evenly spread
_SEQUENCES = {"list": list, "tuple": tuple}


def made_up(outline: Call) -> Call:
    """A call with the same shapes and types, and none of the user's values."""
    generator = torch.Generator().manual_seed(0)

    def fill(x: Tensor) -> Tensor:
        if not x.is_floating_point():
            return torch.ones(x.shape, dtype=x.dtype)
        if x.dim() == 4 and min(x.shape[2:]) >= 8:
            return like_a_photo(torch.zeros(x.shape, dtype=torch.float32)).half().to(x.dtype)
        return torch.rand(x.shape, generator=generator, dtype=torch.float32).half().to(x.dtype)

    return outline.map(fill)


def answer_of(model: Any, probe: Call) -> Tensor:
    """Some of the values that the model gives for the probe. A NaN anywhere makes the first NaN."""
    values = torch.cat([x.flatten().float().cpu() for x in tensors_in(probe.clone().on(model))])
    some = values[:: max(1, len(values) // _ANSWER_VALUES)].nan_to_num(torch.nan, 0, 0)
    if values.isnan().any() and not some.isnan().any():
        some[0] = torch.nan
    return some


def answered_probe(model: Any, outline: Call, device: torch.device) -> tuple[Call, Tensor]:
    """A call that the model answers without NaN, and its answer. A batch of one is the smallest."""
    single = outline.map(lambda x: x[:1] if x.dim() == 4 else x)
    for own in (single, outline):
        call = made_up(own)
        # Some models take only values from 0 to 1.
        for probe in (
            call,
            call.map(lambda x: x.sigmoid().half().to(x) if x.is_floating_point() else x),
        ):
            try:
                answer = answer_of(model, probe.map(lambda x: x.to(device)))
            except (RuntimeError, ValueError, IndexError, AssertionError):
                if own is outline and probe is not call:
                    raise
                continue
            if not answer.isnan().any():
                return probe, answer
    raise ValueError(
        "the model gives NaN for a made-up input, so no load could check it; look for NaN in its "
        "weights"
    )


def is_near(answer: Tensor, saved: Tensor, tolerance: float) -> bool:
    """Within this share of the saved answer's norm. A NaN in either is near nothing."""
    if answer.shape != saved.shape:
        return False
    return bool((answer.double() - saved).norm() <= tolerance * saved.double().norm())


def to_plain(value: Any, tensors: dict[str, Tensor]) -> Any:
    """A call's arguments as JSON values. Their tensors go into `tensors`."""
    if isinstance(value, Tensor):
        name = f"probe.{sum(key.startswith('probe.') for key in tensors)}"
        tensors[name] = value.half() if value.is_floating_point() else value
        return {"tensor": name, "dtype": str(value.dtype).removeprefix("torch.")}
    if type(value) in _SEQUENCES.values():
        return {type(value).__name__: [to_plain(item, tensors) for item in value]}
    if isinstance(value, dict) and all(isinstance(key, str) for key in value):
        return {"dict": {key: to_plain(item, tensors) for key, item in value.items()}}
    if value is None or isinstance(value, (int, float, str)):
        return value
    raise TypeError(f"a file cannot hold the {type(value).__name__} in optimize's example")


def from_plain(value: Any, tensors: dict[str, Tensor]) -> Any:
    """The reverse of `to_plain`."""
    if not isinstance(value, dict):
        return value
    if "tensor" in value:
        return tensors[value["tensor"]].to(dtype_named(value["dtype"]))
    if "dict" in value:
        return {key: from_plain(item, tensors) for key, item in value["dict"].items()}
    ((kind, items),) = value.items()
    return _SEQUENCES[kind](from_plain(item, tensors) for item in items)


def dtype_named(name: str) -> torch.dtype:
    """Such as "float32"."""
    if not isinstance(dtype := vars(torch).get(name), torch.dtype):
        raise ValueError(f"{name!r} is no dtype")
    return dtype
