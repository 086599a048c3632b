"""`hash_outputs`: makes a trained model's wide output layers scan sign codes."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import chain
from typing import Any, TypeVar

from torch import nn

from alsh import _extension
from alsh._ambient import device_of, preparing
from alsh._checks import check_int, check_real, some_of
from alsh.graph.copying import copy_model, has_computed_weights, unwrapped
from alsh.graph.output_layers import calls_of, find_output_layers, inputs_of
from alsh.graph.state import leaving_no_trace
from alsh.nn.linear import LSHLinear
from alsh.nn.sign_outputs import scan_pays

Model = TypeVar("Model", bound=nn.Module)

_FEWEST_OUTPUTS, _ENOUGH_INPUTS = 1024, 8192


@dataclass(frozen=True)
class OutputsReport:
    """A sentence for each output layer, on what `hash_outputs` did with it."""

    layers: dict[str, str]

    def __str__(self) -> str:
        return "\n".join(f"{name or 'The layer'}: {text}" for name, text in self.layers.items())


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
    The result's `report` says what was done.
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
        for name, rows in inputs.items():
            linear: Any = fast.get_submodule(name)
            try:
                layer = LSHLinear._adopt(
                    linear, calibration=rows, top=top, recall=recall, seed=seed
                )
            except ValueError as error:
                raise ValueError(f"{name or 'the layer'}: {error}") from error
            texts[name] = _described(layer)
    report = OutputsReport(texts)
    if all("dense" in text for text in texts.values()):
        warnings.warn(f"hash_outputs will not make this model faster. {report}", stacklevel=2)
    attach_report(fast, report)
    return fast


def attach_report(model: nn.Module, report: OutputsReport) -> None:
    """As `hash_report`, and as `report` too unless the model has one of its own."""
    vars(model)["hash_report"] = report
    if isinstance(getattr(model, "report", report), OutputsReport):
        vars(model)["report"] = report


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
    text = (
        f"{found.candidates:,} candidates of {outputs:,} outputs held {found.recall:.1%} of the top "
        f"{layer.top} and {found.top_recall:.1%} of the largest, on {found.held_out_inputs:,} "
        f"held-out inputs. The codes add {layer.signs.nbytes / layer.weight.nbytes:.1%} to its memory."
    )
    if _extension.native is None or not layer.weight.is_cpu:
        return f"{text} It runs dense until it is on a CPU with the native kernel."
    if not scan_pays(1, layer.in_features, outputs, layer.signs.bits, found.candidates):
        return f"{text} It runs dense, which is faster at this size."
    return text
