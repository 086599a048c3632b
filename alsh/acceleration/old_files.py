"""Reads the files of versions 1 to 3, which hold a model as it was before `optimize`."""

import hashlib
import io
import json
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor, nn

from alsh.acceleration import saved_roundings
from alsh.acceleration.restoring import Facts, Tensors, blueprint_for, filled, runs_integers
from alsh.inference.optimized import Optimized
from alsh.inference.static.kernels import can_run, pack_rounded, without_pytorch
from alsh.runtime.container import KIND
from alsh.runtime.stored import Stored

_LAST_VERSION = 3
NO_PROGRAMS = Stored(not_whole="an earlier release saved it, and it has not been saved again since")


def read(content: bytes, name: str) -> tuple[Facts, Tensors]:
    """Reads tensors and plain values only, so it runs no code from the file."""
    try:
        found = torch.load(io.BytesIO(content), map_location="cpu", weights_only=True)
    except Exception as error:  # a changed byte can trip the unpickler in any way
        raise ValueError(f"{name} is damaged, or is not a saved {KIND}") from error
    if not isinstance(found, dict) or found.get("kind") != KIND:
        raise ValueError(f"{name} is not a saved {KIND}")
    text, tensors = found.get("facts"), found.get("tensors")
    is_whole = isinstance(text, str) and isinstance(tensors, dict)
    is_whole &= found.get("format_version") in range(1, _LAST_VERSION + 1)
    if not is_whole or found.get("digest") != _digest(found["facts"], found["tensors"]):
        raise ValueError(f"{name} is damaged: its content does not match its checksum")
    facts = {"roundings": {}, "nan_as_zero": True} | json.loads(found["facts"])
    if found["format_version"] == 1:  # only from `accelerate`, and with a state dict's keys
        images = {"tuple": [{"tensor": "probe", "dtype": "float32"}]}
        facts |= {"folded": True, "dtype": "float32", "backend": "auto", "skip_zeros": True}
        facts |= {"probe": {"list": [images, {"dict": {}}]}, "state_dict": True}
    return facts, found["tensors"]


def rebuilt(blank: nn.Module, facts: Facts, tensors: Tensors) -> Optimized:
    """`blank` is the architecture, and is filled."""
    state = {k.removeprefix("model."): v for k, v in tensors.items() if k.startswith("model.")}
    state |= saved_roundings.float_weights(facts["roundings"], tensors)
    blueprint = blueprint_for(filled(blank, facts, tensors, lambda _: state), facts, tensors)
    layers, plan = blueprint.layers, {}
    for key, own in saved_roundings.read(facts["roundings"], tensors).items():
        if key in layers:
            fits = can_run(own.kernel, layers[key])
            kernel = own.kernel if fits else without_pytorch(own.kernel, layers[key])
            plan[key] = replace(own, kernel=kernel)
    if runs_integers(facts):
        return blueprint.build(plan)
    return blueprint.build(dormant={k: pack_rounded(layers[k], own) for k, own in plan.items()})


def _digest(text: str, tensors: dict[str, Any]) -> str:
    """torch.load does not notice a changed byte in a tensor."""
    digest = hashlib.sha256(text.encode())
    for key, value in tensors.items():
        if not isinstance(value, Tensor):
            return ""
        digest.update(f"{key} {value.dtype} {tuple(value.shape)}".encode())
        digest.update(value.contiguous().view(-1).view(torch.uint8).numpy().data)
    return digest.hexdigest()
