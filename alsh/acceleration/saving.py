"""`save` and `load`: a fast model in one file that holds no code and no user's image.

Packed weights suit one CPU, so the file holds the model as it was before `optimize`.
"""

import hashlib
import json
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict, dataclass
from functools import partial
from os import PathLike
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from alsh import _extension
from alsh._ambient import CPU, preparing
from alsh._checks import some_of
from alsh._threads import one_thread
from alsh._versioning import load_versioned, save_versioned
from alsh.acceleration import saved_outputs
from alsh.acceleration.architecture import blank_copy, folded_copy
from alsh.acceleration.probes import answer_of, dtype_named, from_plain, made_up, to_plain
from alsh.acceleration.report import LayerChoice, Report
from alsh.conversion.convert import replace_layers
from alsh.graph.calls import Call
from alsh.graph.checking import first_line
from alsh.graph.copying import unwrapped
from alsh.inference.optimize import optimize
from alsh.inference.optimized import Optimized
from alsh.inference.stand_in import Borrowed, weights_of
from alsh.nn.conv import why_unsupported
from alsh.nn.selectors import make_selector

_KIND, _VERSION = "accelerated model", 2
_TOLERANCE, _ROUGH_TOLERANCE = 1e-3, 0.05  # shares of the output's norm

Tensors = dict[str, Tensor]


@dataclass(frozen=True)
class Origin:
    """The folded and converted model that `accelerate` optimized."""

    model: nn.Module
    changed: list[str]  # the layers that `accelerate` converted
    input_shape: tuple[int, ...]


def save(fast: nn.Module, path: str | PathLike[str]) -> None:
    """Writes what `optimize`, `accelerate`, `hash_outputs` or `load` returned.

    An earlier file survives a failure.
    """
    if isinstance(fast, Optimized):
        facts, tensors = _describe(fast)
    elif saved_outputs.is_hashed(fast := unwrapped(fast)):
        facts, tensors = saved_outputs.describe(fast)
    else:
        raise TypeError(
            "save takes a model from alsh.optimize, alsh.accelerate, alsh.hash_outputs or "
            "alsh.load. For any other, save its state dict."
        )
    text = json.dumps(facts)
    content = {"facts": text, "tensors": tensors, "digest": _digest(text, tensors)}
    save_versioned(Path(path), _KIND, content, _VERSION)


def _describe(fast: Optimized) -> tuple[dict[str, Any], Tensors]:
    source = _source_of(fast)
    tensors = {f"model.{key}": value.cpu() for key, value in source.state.items()}
    with preparing(CPU):
        probe, tensors["answer"] = _probe(fast, source.example)
    facts = {
        "selectors": source.selectors,
        "folded": fast.origin is not None,
        "dtype": str(fast.dtype).removeprefix("torch."),
        "probe": to_plain([probe.args, probe.kwargs], tensors),
        "form": _form(),
        "backend": "auto" if source.backend == "native" else source.backend,
        "skip_zeros": source.skip_zeros,
        "kernels": fast.kernels,
        "report": fast.report and asdict(fast.report),
    }
    return facts, tensors


def load(path: str | PathLike[str], model: nn.Module) -> Any:
    """`model` gives the architecture, and is not changed. It may be on `meta`, compiled or wrapped.

    With the instruction set that saved it, the outputs repeat bit for bit. With another, the
    kernels are chosen again. The report stays that of the first machine. Loading uses one thread,
    so that it starts no pool.
    """
    with one_thread(), preparing(CPU):
        facts, tensors = _read(Path(path))
        if "hashed_outputs" in facts:
            with _made_from(path, unwrapped(model)):
                return saved_outputs.rebuild(model, facts, tensors)
        probe, blank = Call(*from_plain(facts["probe"], tensors)), blank_copy(model)
        with _made_from(path, blank):
            source = _filled(blank, probe, facts, tensors)
        fast = _optimized(source, probe, facts)
    if report := facts["report"]:
        layers = [LayerChoice(**row) for row in report["layers"]]
        fast.report = Report(**report | {"layers": layers})
    if facts["folded"]:
        fast.origin = Origin(source, list(facts["selectors"]), tuple(probe.tensors()[0].shape))
    return fast


@contextmanager
def _made_from(path: str | PathLike[str], model: nn.Module) -> Iterator[None]:
    try:
        yield
    except (ValueError, RuntimeError) as error:
        raise ValueError(
            f"{path} was not made from this {type(model).__name__}: {first_line(error)}"
        ) from error


def _source_of(fast: Optimized) -> Borrowed:
    if (origin := fast.origin) is not None:
        example = Call((torch.empty(origin.input_shape, dtype=torch.float32, device="meta"),))
        return Borrowed.of(origin.model, example, "auto", True)
    if fast.borrowed is None:
        raise ValueError(
            "a copied or unpickled model has only its packed weights; save the one that "
            "alsh.optimize returned"
        )
    if fast.borrowed.has_changed():
        raise ValueError(
            "the original's weights have changed since alsh.optimize, which keeps no copy of "
            "them; optimize again, and save that"
        )
    return fast.borrowed


def _probe(fast: Optimized, outline: Call) -> tuple[Call, Tensor]:
    """A batch of one keeps the file small, where the model takes that."""
    single = made_up(outline.map(lambda x: x[:1] if x.dim() == 4 else x))
    try:
        return single, answer_of(fast, single.map(lambda x: x.to(fast.device)))
    except (RuntimeError, ValueError, IndexError, AssertionError):
        whole = made_up(outline)
        return whole, answer_of(fast, whole.map(lambda x: x.to(fast.device)))


def _read(path: Path) -> tuple[dict[str, Any], Tensors]:
    content = load_versioned(path, _KIND, _VERSION)
    text, tensors = content.get("facts"), content.get("tensors")
    is_whole = isinstance(text, str) and isinstance(tensors, dict)
    if not is_whole or content.get("digest") != _digest(content["facts"], content["tensors"]):
        raise ValueError(f"{path} is damaged: its content does not match its checksum")
    facts = json.loads(content["facts"])
    if content["format_version"] == 1:  # only from `accelerate`, and with a state dict's keys
        images = {"tuple": [{"tensor": "probe", "dtype": "float32"}]}
        facts |= {"folded": True, "dtype": "float32", "backend": "auto", "skip_zeros": True}
        facts |= {"probe": {"list": [images, {"dict": {}}]}, "state_dict": True}
    return facts, content["tensors"]


def _filled(model: nn.Module, probe: Call, facts: dict[str, Any], tensors: Tensors) -> nn.Module:
    state = {
        _plain_name(k.removeprefix("model.")): v
        for k, v in tensors.items()
        if k.startswith("model.")
    }
    selectors = {_plain_name(name): own for name, own in facts["selectors"].items()}
    if "module" not in model._modules and all(key.startswith("module.") for key in state):
        state, selectors = _without_wrapper(state), _without_wrapper(selectors)
    # The user may have folded the norms before `optimize`, and now give the model as it was built.
    lacks_norms = any(k.endswith("running_var") and k not in state for k in weights_of(model))
    if facts["folded"] or lacks_norms:
        model = folded_copy(model, probe.map(lambda x: x.float() if x.is_floating_point() else x))
    model.to(dtype_named(facts["dtype"]))
    layers = dict(model.named_modules())
    if unfit := [name for name in selectors if name not in layers or why_unsupported(layers[name])]:
        raise ValueError(f"it has no plain Conv2d named {some_of(unfit, 3)}")
    replace_layers(model, {name: make_selector(**own) for name, own in selectors.items()}, 0)
    _put(state, model, model.state_dict() if facts.get("state_dict") else weights_of(model))
    is_rough = facts["dtype"].endswith("16") or any(
        getattr(layer, "by_patch", False) for layer in model.modules()
    )
    ours, saved = answer_of(model, probe), tensors["answer"]
    tolerance = _ROUGH_TOLERANCE if is_rough else _TOLERANCE
    if ours.shape != saved.shape or (ours - saved).norm() > tolerance * saved.norm():
        raise ValueError(
            "it gives other outputs with the same weights, so a stride, an activation or its "
            "forward differs"
        )
    return model


def _put(state: Tensors, model: nn.Module, own: Tensors) -> None:
    for key in dict.fromkeys([*state, *own]):
        if key not in own or key not in state:
            raise ValueError(f"{'the file' if key in own else 'it'} has no {key}")
        if own[key].shape != state[key].shape:
            raise ValueError(
                f"its {key} has shape {tuple(own[key].shape)}, not {tuple(state[key].shape)}"
            )
        own[key].copy_(state[key])
    model.load_state_dict(model.state_dict())  # lets each layer check its version and drop caches


def _plain_name(key: str) -> str:
    return ".".join(part for part in key.split(".") if part != "_orig_mod")


def _without_wrapper(named: dict[str, Any]) -> dict[str, Any]:
    return {name.removeprefix("module."): value for name, value in named.items()}


def _optimized(model: nn.Module, probe: Call, facts: dict[str, Any]) -> Optimized:
    build = partial(optimize, model, probe, facts["backend"], skip_zeros=facts["skip_zeros"])
    try:
        return build(kernels=facts["kernels"] if facts["form"] == _form() else None)
    except ValueError as error:  # such as oneDNN's kernel, in a PyTorch without it
        if not str(error).startswith("kernels"):
            raise
        warnings.warn(f"choosing the kernels again, because of the saved {error}", stacklevel=3)
        return build()


def _form() -> str:
    return _extension.form() if _extension.native else "torch"


def _digest(text: str, tensors: dict[str, Any]) -> str:
    """torch.load does not notice a changed byte in a tensor."""
    digest = hashlib.sha256(text.encode())
    for key, value in tensors.items():
        if not isinstance(value, Tensor):
            return ""
        digest.update(f"{key} {value.dtype} {tuple(value.shape)}".encode())
        digest.update(value.contiguous().view(-1).view(torch.uint8).numpy().data)
    return digest.hexdigest()
