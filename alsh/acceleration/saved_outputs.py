"""The file of a model from `hash_outputs`: its weights and sign codes, and no calibration data."""

from contextlib import suppress
from typing import Any

from torch import Tensor, nn

from alsh._base.ambient import device_of, preparing
from alsh._base.checks import some_of
from alsh.acceleration.probes import answer_of, from_plain, to_plain
from alsh.conversion.outputs import OutputsReport, attach_report, describe_layers, restore_layers
from alsh.graph.calls import Call
from alsh.graph.checking import first_line
from alsh.graph.copying import copy_model, unwrapped
from alsh.graph.known import is_from_torch
from alsh.graph.state import evaluating, leaving_no_trace
from alsh.nn.deferring.scope import decoding
from alsh.nn.linear import LSHLinear

_TOLERANCE, _ROUGH_TOLERANCE = 1e-3, 0.05
_ANSWER = "probe.answer"


def is_hashed(model: object) -> bool:
    """Whether it came from `hash_outputs`, or has a layer that was calibrated as those are."""
    return isinstance(model, nn.Module) and (
        hasattr(model, "hash_report")
        or any(isinstance(m, LSHLinear) and m.calibration is not None for m in model.modules())
    )


def describe(model: nn.Module) -> tuple[dict[str, Any], dict[str, Tensor]]:
    """Plain facts and tensors. A tied weight is stored once."""
    layers = describe_layers(model)
    first_names: dict[int, str] = {}
    tensors = _tensors(model)
    stored_as = {name: first_names.setdefault(id(x), name) for name, x in tensors.items()}
    report = getattr(model, "hash_report", OutputsReport({}))
    facts = {"hashed_outputs": layers, "stored_as": stored_as, "report": report.layers}
    stored = {name: tensors[name].detach().cpu() for name in first_names.values()}
    return facts | _identity(model, stored), stored


def rebuild(model: nn.Module, facts: dict[str, Any], tensors: dict[str, Tensor]) -> nn.Module:
    """A copy of `model` with the stored layers and weights, tied as they were, on the CPU."""
    result = copy_model(unwrapped(model)).eval()
    restore_layers(result, facts["hashed_outputs"])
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
    vars(result)["_hash_probe"] = _checked_probe(result, facts, tensors)
    for name in facts["hashed_outputs"]:
        layer: Any = result.get_submodule(name)
        layer.signs.recognise(layer)
    attach_report(result, OutputsReport(facts["report"]))
    return result


def _identity(model: nn.Module, tensors: dict[str, Tensor]) -> dict[str, Any]:
    """What tells this model from another with the same weights. Its tensors go into `tensors`."""
    if (probe := getattr(model, "_hash_probe", None)) is not None:
        with suppress(Exception):  # the model may no longer take it, or a file cannot hold it
            own = {_ANSWER: _answer(model, probe)}
            facts = {"probe": to_plain([probe.args, probe.kwargs], own)}
            tensors |= own
            return facts
    return {"layers": _plain_layers(model)}


def _checked_probe(model: nn.Module, facts: dict[str, Any], tensors: dict[str, Tensor]) -> Any:
    """Files of release 0.3 have neither a probe nor a list of layers."""
    if "layers" in facts:
        ours, theirs = _plain_layers(model), facts["layers"]
        for name in dict.fromkeys([*theirs, *ours]):
            if (now := ours.get(name)) != (saved := theirs.get(name)):
                raise ValueError(
                    f"its {name} is {now or 'another'}, not {saved or 'another layer'}"
                )
    if "probe" not in facts:
        return None
    probe, saved = Call(*from_plain(facts["probe"], tensors)), tensors[_ANSWER]
    try:
        answer = _answer(model, probe)
    except Exception as error:  # the user's code runs here
        raise ValueError(f"it does not take the same inputs: {first_line(error)}") from error
    if any(x.is_floating_point() and x.element_size() < 4 for x in model.parameters()):
        allowed = _ROUGH_TOLERANCE * saved.norm()
    else:  # logits may share a large offset, which says nothing about the model
        allowed = _TOLERANCE * ((saved - saved.mean()).norm() + 0.01 * saved.norm())
    if answer.shape != saved.shape or (answer - saved).norm() > allowed:
        raise ValueError(
            "it gives other outputs with the same weights, so its configuration, an activation or "
            "its forward differs"
        )
    return probe


def _answer(model: nn.Module, probe: Call) -> Tensor:
    """From exact outputs, since estimates differ with the CPU."""
    device, dtype = (
        device_of(model),
        next(x.dtype for x in model.parameters() if x.is_floating_point()),
    )
    probe = probe.map(lambda x: x.to(device, dtype if x.is_floating_point() else x.dtype))
    with preparing(device), evaluating(model), leaving_no_trace(model, device), decoding():
        return answer_of(model, probe).nan_to_num()


def _plain_layers(model: nn.Module) -> dict[str, str]:
    """PyTorch's own layers with their settings, for a model whose inputs are not known."""
    leaves = {name: m for name, m in model.named_modules() if is_from_torch(m) and not m._modules}
    return {name: repr(m) for name, m in leaves.items() if not isinstance(m, nn.Linear)}


def _tensors(model: nn.Module) -> dict[str, Tensor]:
    parameters = model.named_parameters(remove_duplicate=False)
    return dict([*parameters, *model.named_buffers(remove_duplicate=False)])
