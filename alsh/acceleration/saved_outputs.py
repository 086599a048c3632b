"""The file of a model from `hash_outputs`: its weights and sign codes, and no calibration data."""

from dataclasses import asdict
from typing import Any

from torch import Tensor, nn

from alsh._checks import some_of
from alsh.conversion.outputs import OutputsReport, attach_report
from alsh.graph.copying import copy_model, unwrapped
from alsh.nn.linear import LSHLinear
from alsh.nn.sign_calibration import Calibration


def is_hashed(model: object) -> bool:
    """Whether it came from `hash_outputs`, or has a layer that was calibrated as those are."""
    return isinstance(model, nn.Module) and bool(hasattr(model, "hash_report") or _hashed(model))


def describe(model: nn.Module) -> tuple[dict[str, Any], dict[str, Tensor]]:
    """Plain facts and tensors. A tied weight is stored once."""
    layers = {}
    for name, layer in _hashed(model).items():
        layer.signs.codes(layer)  # brings them up to date
        layers[name] = {
            "settings": {"top": layer.top, "bits": layer.signs.bits, "seed": layer.signs.seed},
            "calibration": asdict(layer.calibration),
            "candidates": layer.candidates,
            "longest_prompt": layer.longest_prompt,
        }
    first_names: dict[int, str] = {}
    tensors = _tensors(model)
    stored_as = {name: first_names.setdefault(id(x), name) for name, x in tensors.items()}
    report = getattr(model, "hash_report", OutputsReport({}))
    facts = {"hashed_outputs": layers, "stored_as": stored_as, "report": report.layers}
    return facts, {name: tensors[name].detach().cpu() for name in first_names.values()}


def rebuild(model: nn.Module, facts: dict[str, Any], tensors: dict[str, Tensor]) -> nn.Module:
    """A copy of `model` with the stored layers and weights, tied as they were, on the CPU."""
    result = copy_model(unwrapped(model)).eval()
    layers = dict(result.named_modules())
    for name, own in facts["hashed_outputs"].items():
        linear: Any = layers.get(name)
        if not isinstance(linear, nn.Linear) or getattr(linear, "method", "signs") != "signs":
            raise ValueError(f"it has no plain Linear named {name}")
        LSHLinear._adopt(linear, method="signs", output=True, _learns=False, **own["settings"])
    blanks, stored_as = _tensors(result), facts["stored_as"]
    if differing := sorted(blanks.keys() ^ stored_as.keys()):
        raise ValueError(f"only one of them has {some_of(differing, 3)}")
    filled: dict[str, Tensor] = {}
    for name, blank in blanks.items():
        value = tensors[stored_as[name]]
        if value.shape != blank.shape:
            raise ValueError(f"its {name} has shape {tuple(blank.shape)}, not {tuple(value.shape)}")
        if isinstance(blank, nn.Parameter):
            value = filled.setdefault(stored_as[name], nn.Parameter(value, blank.requires_grad))
        owner, _, key = name.rpartition(".")
        setattr(result.get_submodule(owner), key, value)
    for name, own in facts["hashed_outputs"].items():
        layer: Any = layers[name]
        layer.calibration = Calibration(**own["calibration"])
        layer.candidates, layer.longest_prompt = own["candidates"], own["longest_prompt"]
    attach_report(result, OutputsReport(facts["report"]))
    return result


def _hashed(model: nn.Module) -> dict[str, Any]:
    layers = model.named_modules()
    return {name: m for name, m in layers if isinstance(m, LSHLinear) and m.calibration is not None}


def _tensors(model: nn.Module) -> dict[str, Tensor]:
    parameters = model.named_parameters(remove_duplicate=False)
    return dict([*parameters, *model.named_buffers(remove_duplicate=False)])
