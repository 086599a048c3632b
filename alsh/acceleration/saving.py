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
from alsh.acceleration import saved_outputs, saved_roundings
from alsh.acceleration.architecture import blank_copy, folded_copy
from alsh.acceleration.probes import answer_of, dtype_named, from_plain, made_up, to_plain
from alsh.acceleration.report import LayerChoice, Report
from alsh.conversion.convert import replace_layers
from alsh.graph.calls import Call
from alsh.graph.checking import first_line
from alsh.graph.copying import copy_model, unwrapped
from alsh.inference.integers import usable_roundings, use_roundings
from alsh.inference.kernel_choices import integer_layers
from alsh.inference.optimize import optimize
from alsh.inference.optimized import Optimized
from alsh.inference.stand_in import Borrowed, weights_of
from alsh.inference.static.integer_forms import PORTABLE, integer_form
from alsh.inference.static.roundings import Rounding
from alsh.nn.conv import why_unsupported
from alsh.nn.selectors import make_selector

_KIND, _VERSION = "accelerated model", 3
_TOLERANCE, _ROUGH_TOLERANCE = 1e-3, 0.05  # shares of the output's norm

Tensors = dict[str, Tensor]


@dataclass(frozen=True)
class Origin:
    """The folded and converted model that `accelerate` optimized."""

    model: nn.Module
    changed: list[str]  # the layers that `accelerate` converted
    input_shape: tuple[int, ...]
    roundings: dict[str, Rounding] | None = None  # of the layers that got integer kernels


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
    state = source.state
    answering: nn.Module = fast
    roundings: saved_roundings.Facts = {}
    tensors: Tensors = {}
    with preparing(CPU):
        if (origin := fast.origin) is not None and origin.roundings:
            # `load` asks the model in floats, which it fills with what the bytes stand for.
            roundings, tensors = saved_roundings.describe(fast, origin.model, origin.roundings)
            stood_for = saved_roundings.float_weights(roundings, tensors)
            state = {key: value for key, value in state.items() if key not in stood_for}
            answering = copy_model(origin.model)
            answering.load_state_dict(answering.state_dict() | stood_for)
        tensors |= {f"model.{key}": value.cpu() for key, value in state.items()}
        probe, tensors["answer"] = _probe(answering, fast.device, source.example)
    facts = {
        "selectors": source.selectors,
        "folded": fast.origin is not None,
        "dtype": str(fast.dtype).removeprefix("torch."),
        "probe": to_plain([probe.args, probe.kwargs], tensors),
        "form": _form(),
        "backend": "auto" if source.backend == "native" else source.backend,
        "skip_zeros": source.skip_zeros,
        "kernels": fast.kernels,
        "roundings": roundings,
        "report": fast.report and asdict(fast.report),
    }
    return facts, tensors


def load(path: str | PathLike[str], model: nn.Module) -> Any:
    """`model` gives the architecture, and is not changed. It may be on `meta`, compiled or wrapped.

    With the instruction set that saved it, the outputs repeat bit for bit. With another, the
    float kernels are chosen again, and the integer layers stay. The report stays that of the first
    machine. Loading uses one thread, so that it starts no pool.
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
        stored = saved_roundings.read(facts["roundings"], tensors)
        roundings = usable_roundings(fast, source, stored)
        if roundings and _runs_integers(facts):
            with _made_from(path, blank):
                use_roundings(fast, source, roundings)
    if report := facts["report"]:
        layers = [LayerChoice(**row) for row in report["layers"]]
        fast.report = Report(**report | {"layers": layers})
    if facts["folded"]:
        shape = tuple(probe.tensors()[0].shape)
        fast.origin = Origin(source, list(facts["selectors"]), shape, roundings)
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


def _probe(model: nn.Module, device: torch.device, outline: Call) -> tuple[Call, Tensor]:
    """A batch of one keeps the file small, where the model takes that."""
    single = made_up(outline.map(lambda x: x[:1] if x.dim() == 4 else x))
    try:
        return single, answer_of(model, single.map(lambda x: x.to(device)))
    except (RuntimeError, ValueError, IndexError, AssertionError):
        whole = made_up(outline)
        return whole, answer_of(model, whole.map(lambda x: x.to(device)))


def _read(path: Path) -> tuple[dict[str, Any], Tensors]:
    content = load_versioned(path, _KIND, _VERSION)
    text, tensors = content.get("facts"), content.get("tensors")
    is_whole = isinstance(text, str) and isinstance(tensors, dict)
    if not is_whole or content.get("digest") != _digest(content["facts"], content["tensors"]):
        raise ValueError(f"{path} is damaged: its content does not match its checksum")
    facts = {"roundings": {}} | json.loads(content["facts"])
    if content["format_version"] == 1:  # only from `accelerate`, and with a state dict's keys
        images = {"tuple": [{"tensor": "probe", "dtype": "float32"}]}
        facts |= {"folded": True, "dtype": "float32", "backend": "auto", "skip_zeros": True}
        facts |= {"probe": {"list": [images, {"dict": {}}]}, "state_dict": True}
    return facts, content["tensors"]


def _filled(model: nn.Module, probe: Call, facts: dict[str, Any], tensors: Tensors) -> nn.Module:
    state = {k.removeprefix("model."): v for k, v in tensors.items() if k.startswith("model.")}
    state |= saved_roundings.float_weights(facts["roundings"], tensors)
    state = {_plain_name(key): value for key, value in state.items()}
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
    pins = facts["kernels"] | dict.fromkeys(integer_layers(facts["kernels"]), "direct")  # for now
    try:
        return build(kernels=pins if facts["form"] == _form() else None)
    except ValueError as error:  # such as oneDNN's kernel, in a PyTorch without it
        if not str(error).startswith("kernels"):
            raise
        warnings.warn(f"choosing the kernels again, because of the saved {error}", stacklevel=3)
        return build()


def _runs_integers(facts: dict[str, Any]) -> bool:
    """The portable integer sums are slower than floats, so they only serve to repeat a result."""
    return integer_form() != PORTABLE or (
        facts["form"] == _form() and bool(integer_layers(facts["kernels"]))
    )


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
