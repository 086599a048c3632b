"""`save` and `load`: an accelerated model in one file that holds no code and no user's image."""

import hashlib
import inspect
import json
import warnings
from dataclasses import asdict, dataclass
from os import PathLike
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from alsh import _extension
from alsh._ambient import CPU, preparing
from alsh._checks import some_of
from alsh._versioning import load_versioned, save_versioned
from alsh.acceleration.report import LayerChoice, Report
from alsh.conversion.convert import replace_layers
from alsh.graph.checking import first_line, tensors_in
from alsh.graph.copying import bake_weights, copy_model
from alsh.graph.folding import fold_batchnorm
from alsh.inference.optimize import optimize
from alsh.inference.optimized import Optimized
from alsh.inference.probe import like_a_photo
from alsh.nn.conv import why_unsupported
from alsh.nn.selectors import SELECTORS, make_selector

_KIND = "accelerated model"
_PROBE_VALUES = 4096  # of the output, evenly spread
_TOLERANCE, _HASHED_TOLERANCE = 1e-3, 0.05  # shares of the output's norm


@dataclass(frozen=True)
class Origin:
    """The model before it was optimized. This is saved, since packed weights suit only one CPU."""

    model: nn.Module
    changed: list[str]  # the layers that `accelerate` converted
    input_shape: tuple[int, ...]


def cpu_copy(model: nn.Module) -> nn.Module:
    """A float32 copy on the CPU, in evaluation mode."""
    return copy_model(model).to(CPU, torch.float32).eval()


def folded_copy(model: nn.Module, example: Tensor) -> nn.Module:
    """A `cpu_copy` with its norms folded and its convolutions channels-last."""
    plain = cpu_copy(model)
    bake_weights(plain)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "not folded")  # `optimize` runs the norms that stay
        folded = fold_batchnorm(plain, example).requires_grad_(False)
    for layer in folded.modules():
        if type(layer) is nn.Conv2d:
            layer.to(memory_format=torch.channels_last)  # type: ignore[call-overload]
    return folded


def save(fast: Optimized, path: str | PathLike[str]) -> None:
    """Writes what `accelerate` or `load` returned. An earlier file survives a failure."""
    origin: Origin | None = getattr(fast, "origin", None)
    if origin is None or fast.report is None:
        raise TypeError(
            "save takes a model from alsh.accelerate or alsh.load. For any other, save the state "
            "dict of the model that you pass to alsh.optimize."
        )
    names: dict[type, str] = {kind: name for name, kind in SELECTORS.items()}
    selectors = {}
    for layer in origin.changed:
        selector = origin.model.get_submodule(f"{layer}.selector")
        settings = {
            key: getattr(selector, key) for key in inspect.signature(type(selector)).parameters
        }
        selectors[layer] = {"selector": names[type(selector)], **settings}
    with preparing(CPU):
        probe = like_a_photo(torch.zeros(origin.input_shape, dtype=torch.float32)).half()
        tensors = {f"model.{key}": value for key, value in origin.model.state_dict().items()}
        tensors |= {"probe": probe, "answer": _answer(origin.model, probe)}
    facts = {
        "selectors": selectors,
        "form": _form(),
        "kernels": fast.kernels,
        "report": asdict(fast.report),
    }
    text = json.dumps(facts)
    save_versioned(
        Path(path), _KIND, {"facts": text, "tensors": tensors, "digest": _digest(text, tensors)}
    )


def load(path: str | PathLike[str], model: nn.Module) -> Optimized:
    """`model` gives the architecture; its weights are not used, and it is not changed.

    With the instruction set that saved it, the outputs repeat bit for bit. With another, the
    kernels are chosen again. The report stays that of the first machine.
    """
    facts, tensors = _read(Path(path))
    probe, kind = tensors.pop("probe").float(), type(model).__name__
    answer, state = tensors.pop("answer"), {k.removeprefix("model."): v for k, v in tensors.items()}
    with preparing(CPU):
        copied = cpu_copy(model)
        try:
            source = _filled(copied, probe, facts["selectors"], state)
            hashed = any(getattr(layer, "by_patch", False) for layer in source.modules())
            ours, tolerance = _answer(source, probe), _HASHED_TOLERANCE if hashed else _TOLERANCE
            if ours.shape != answer.shape or (ours - answer).norm() > tolerance * answer.norm():
                raise ValueError(
                    "it gives other outputs with the same weights, so a stride, an activation or "
                    "its forward differs"
                )
        except (ValueError, RuntimeError) as error:
            raise ValueError(
                f"{path} was not made from this {kind}: {first_line(error)}"
            ) from error
        fast = _optimized(source, probe, facts["kernels"] if facts["form"] == _form() else None)
    report = facts["report"]
    fast.report = Report(**report | {"layers": [LayerChoice(**row) for row in report["layers"]]})
    fast.origin = Origin(source, list(facts["selectors"]), tuple(probe.shape))
    return fast


def _read(path: Path) -> tuple[dict[str, Any], dict[str, Tensor]]:
    content = load_versioned(path, _KIND)
    text, tensors = content.get("facts"), content.get("tensors")
    is_whole = isinstance(text, str) and isinstance(tensors, dict)
    if not is_whole or content.get("digest") != _digest(content["facts"], content["tensors"]):
        raise ValueError(f"{path} is damaged: its content does not match its checksum")
    return json.loads(content["facts"]), content["tensors"]


def _filled(
    model: nn.Module, probe: Tensor, selectors: dict[str, dict[str, Any]], state: dict[str, Tensor]
) -> nn.Module:
    model = folded_copy(model, probe)
    layers = dict(model.named_modules())
    if unfit := [name for name in selectors if name not in layers or why_unsupported(layers[name])]:
        raise ValueError(f"it has no plain Conv2d named {some_of(unfit, 3)}")
    replace_layers(model, {name: make_selector(**own) for name, own in selectors.items()}, 0)
    own = model.state_dict()
    for key in dict.fromkeys([*state, *own]):
        if key not in own or key not in state:
            raise ValueError(f"{'the file' if key in own else 'it'} has no {key}")
        if own[key].shape != state[key].shape:
            raise ValueError(
                f"its {key} has shape {tuple(own[key].shape)}, not {tuple(state[key].shape)}"
            )
    model.load_state_dict(state)
    return model


def _optimized(model: nn.Module, probe: Tensor, kernels: dict[str, str] | None) -> Optimized:
    try:
        return optimize(model, probe, kernels=kernels)
    except ValueError as error:  # such as oneDNN's kernel, in a PyTorch without it
        if not str(error).startswith("kernels"):
            raise
        warnings.warn(f"choosing the kernels again, because of the saved {error}", stacklevel=3)
        return optimize(model, probe)


def _answer(model: nn.Module, probe: Tensor) -> Tensor:
    values = torch.cat([x.flatten().float() for x in tensors_in(model(probe.float().clone()))])
    return values[:: max(1, len(values) // _PROBE_VALUES)].nan_to_num(0, 0, 0).clone()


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
