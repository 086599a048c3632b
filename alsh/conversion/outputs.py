"""`hash_outputs`: makes a trained model's wide output layers scan sign codes."""

import warnings
from collections.abc import Callable, Sequence
from dataclasses import asdict, dataclass
from itertools import chain
from typing import Any, TypeVar

from torch import nn

from alsh._base import extension
from alsh._base.ambient import device_of, preparing
from alsh._base.checks import check_int, check_real, some_of
from alsh.graph.copying import copy_model, has_computed_weights, unwrapped
from alsh.graph.output_layers import (
    are_positions,
    calls_of,
    find_output_layers,
    inputs_of,
    probe_for,
)
from alsh.graph.state import leaving_no_trace
from alsh.nn.deferring.scope import decoding, with_plain_tensors
from alsh.nn.linear import LSHLinear
from alsh.nn.sign_calibration import Calibration
from alsh.nn.sign_outputs import scan_pays

Model = TypeVar("Model", bound=nn.Module)

_FEWEST_OUTPUTS, _ENOUGH_INPUTS = 1024, 8192
_FORMER_LONGEST_PROMPT = 32  # the default that release 0.3 stored


@dataclass(frozen=True)
class OutputsReport:
    """A sentence for each output layer, on what `hash_outputs` did with it."""

    layers: dict[str, str]

    def __str__(self) -> str:
        return "\n".join(f"{name or 'The layer'}: {text}" for name, text in self.layers.items())


class _Generate:
    """A model's own `generate`, within `decoding`. Unlike a closure, it is copied with the model."""

    def __init__(self, model: nn.Module, layers: list[str]) -> None:
        self.model, self.layers, self.replaced = model, layers, vars(model).get("generate")

    @property
    def __wrapped__(self) -> Callable[..., Any]:
        kind: Any = type(self.model)
        return self.replaced or kind.generate.__get__(self.model)

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        if lost := [name for name in self.layers if not _is_hashed_at(self.model, name)]:
            warnings.warn(
                f"{some_of(lost)} was replaced, as resizing an untied layer does, and runs dense; "
                "call alsh.hash_outputs on this model again",
                stacklevel=2,
            )
        with decoding():
            result = self.__wrapped__(*args, **kwargs)
        return with_plain_tensors(result)


def hash_outputs(
    model: Model,
    batches: Any,
    *,
    top: int = 10,
    recall: float = 0.99,
    layers: Sequence[str] | None = None,
    seed: int = 0,
) -> Model:
    """A copy of `model`, in evaluation mode, whose wide output layers compute only likely outputs.

    `batches` are real inputs, such as a tokenizer's results; a few thousand positions are enough.
    Each layer gets as many candidates as find the share `recall` of its `top` largest outputs, on
    inputs that were held out. `layers` names the layers, where they are not found by themselves.
    The result's `report` says what was done. Its `generate`, if it has one, gives `model`'s tokens
    with any settings, and its other calls are exact.
    """
    check_int("top", top, 1)
    check_real("recall", recall, 0, 1, "(]")
    fast = copy_model(unwrapped(model)).eval()
    with preparing(device := device_of(fast)):
        with leaving_no_trace(fast, device):
            calls = calls_of(fast, batches)
            if (first := next(calls, None)) is None:
                raise ValueError("batches is empty; give some real inputs of the model")
            names = find_output_layers(fast, first) if layers is None else _named(fast, layers)
            if not names:
                raise ValueError("no Linear layer gives the model's result; name some in `layers`")
            texts = {name: _why_left(fast.get_submodule(name)) for name in names}
            wide = [name for name, why in texts.items() if not why]
            inputs = inputs_of(fast, wide, chain([first], calls), _ENOUGH_INPUTS) if wide else {}
            probe = probe_for(fast, first)
        is_faster = False
        for name, rows in inputs.items():
            linear: Any = fast.get_submodule(name)
            try:
                layer = LSHLinear._adopt(
                    linear, calibration=rows, top=top, recall=recall, seed=seed
                )
            except ValueError as error:
                raise ValueError(f"{name or 'the layer'}: {error}") from error
            layer.reads_texts = are_positions(fast, first, rows[0])
            layer.longest_prompt = _longest_prompt(fast)
            why_dense = _why_dense(layer)
            texts[name] = f"{_described(layer)} {why_dense}".rstrip()
            is_faster |= not why_dense
    report = OutputsReport(texts)
    if not is_faster:
        warnings.warn(f"hash_outputs will not make this model faster. {report}", stacklevel=2)
    attach_report(fast, report)
    vars(fast)["_hash_probe"] = probe
    _decode_in_generate(fast)
    return fast


def attach_report(model: nn.Module, report: OutputsReport) -> None:
    """As `hash_report`, and as `report` too unless the model has one of its own."""
    vars(model)["hash_report"] = report
    if isinstance(getattr(model, "report", report), OutputsReport):
        vars(model)["report"] = report


def describe_layers(model: nn.Module) -> dict[str, Any]:
    """Plain facts about each calibrated layer, whose codes are first brought up to date."""
    facts = {}
    for name, layer in _calibrated(model).items():
        layer._follow_size()
        layer.signs.codes(layer)
        facts[name] = {
            "settings": {"top": layer.top, "bits": layer.signs.bits, "seed": layer.signs.seed},
            "calibration": asdict(layer.calibration),
            "candidates": layer.candidates,
            "longest_prompt": layer.longest_prompt,
            "reads_texts": layer.reads_texts,
        }
    return facts


def restore_layers(model: nn.Module, facts: dict[str, Any]) -> None:
    """Makes the layers that `describe_layers` described, in place. Their buffers are left blank."""
    layers = dict(model.named_modules())
    for name, own in facts.items():
        linear: Any = layers.get(name)
        if not isinstance(linear, nn.Linear) or getattr(linear, "method", "signs") != "signs":
            raise ValueError(f"it has no plain Linear named {name}")
        layer = LSHLinear._adopt(
            linear, method="signs", output=True, _learns=False, **own["settings"]
        )
        layer.calibration = Calibration(**own["calibration"])
        layer.candidates = min(own["candidates"], layer.out_features)
        layer.longest_prompt, layer.reads_texts = (
            own["longest_prompt"],
            own.get("reads_texts", False),
        )
        if "reads_texts" not in own and layer.longest_prompt == _FORMER_LONGEST_PROMPT:
            layer.longest_prompt = _longest_prompt(model)
    _decode_in_generate(model)


def _calibrated(model: nn.Module) -> dict[str, Any]:
    layers = model.named_modules()
    return {name: m for name, m in layers if isinstance(m, LSHLinear) and m.calibration is not None}


def _is_hashed_at(model: nn.Module, name: str) -> bool:
    """A wrapper, such as an adapter, may hold the layer."""
    try:
        return any(isinstance(m, LSHLinear) for m in model.get_submodule(name).modules())
    except AttributeError:
        return False


def _generates(model: nn.Module) -> bool:
    own = vars(model).get("generate") or getattr(type(model), "generate", None)
    return callable(own)


def _longest_prompt(model: nn.Module) -> int:
    """Even a call with one position may score a text, or feed a sampler that we cannot see."""
    return 0 if _generates(model) else 1


def _decode_in_generate(model: nn.Module) -> None:
    layers = list(_calibrated(model))
    if isinstance(wrapper := vars(model).get("generate"), _Generate):
        wrapper.layers = layers
    elif layers and _generates(model):
        vars(model)["generate"] = _Generate(model, layers)


def _named(model: nn.Module, layers: Sequence[str]) -> list[str]:
    names = [layers] if isinstance(layers, str) else list(dict.fromkeys(layers))
    linear = [name for name, module in model.named_modules() if isinstance(module, nn.Linear)]
    if unknown := [name for name in names if name not in linear]:
        raise ValueError(
            f"the model has no Linear named {some_of(unknown)}; its last are {some_of(linear[::-1])}"
        )
    return names


def _why_left(layer: Any) -> str:
    if isinstance(layer, LSHLinear):
        raise ValueError("the model's output layer is hashed already; give the original model")
    if type(layer) is not nn.Linear or has_computed_weights(layer):
        return f"stays dense, because this {type(layer).__name__} is not a plain Linear."
    if layer.out_features < _FEWEST_OUTPUTS:
        return f"stays dense, which is faster for only {layer.out_features:,} outputs."
    return ""


def _described(layer: LSHLinear) -> str:
    found, outputs = layer.calibration, layer.out_features
    assert found is not None
    return (
        f"{found.candidates:,} candidates of {outputs:,} outputs held {found.recall:.1%} of the top "
        f"{layer.top} and {found.top_recall:.1%} of the largest, on {found.held_out_inputs:,} "
        f"held-out inputs. The codes add {layer.signs.nbytes / layer.weight.nbytes:.1%} to its memory."
    )


def _why_dense(layer: LSHLinear) -> str:
    if extension.native is None or not layer.weight.is_cpu:
        return "It runs dense until it is on a CPU with the native kernel."
    if not scan_pays(1, layer.in_features, layer.out_features, layer.signs.bits, layer.candidates):
        return "It runs dense, which is faster at this size."
    return ""
