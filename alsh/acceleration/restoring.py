"""Fills a model's class from a file, and checks that it is the class that was saved."""

import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

from torch import Tensor, nn

from alsh._base import extension
from alsh._base.checks import some_of
from alsh.acceleration.architecture import folded_copy
from alsh.acceleration.probes import answer_of, dtype_named, from_plain, is_near
from alsh.conversion.convert import replace_layers
from alsh.conversion.outputs import restore_layers
from alsh.graph.calls import Call
from alsh.graph.copying import bake_weights
from alsh.inference.kernel_choices import integer_layers
from alsh.inference.optimize import Blueprint
from alsh.inference.stand_in import weights_of
from alsh.inference.tuning import PinError
from alsh.nn.conv import why_unsupported
from alsh.nn.selectors import make_selector
from alsh.runtime.integer_forms import PORTABLE, integer_form

_TOLERANCE, _ROUGH_TOLERANCE = 1e-3, 0.05  # shares of the output's norm

Facts = dict[str, Any]
Tensors = dict[str, Tensor]


def current_form() -> str:
    """What a file notes of the CPU that saved it."""
    return extension.form() if extension.native else "torch"


def runs_integers(facts: Facts) -> bool:
    """The portable integer sums are slower than floats, so they only serve to repeat a result."""
    repeats = facts["form"] == current_form() and bool(integer_layers(facts["kernels"]))
    return repeats or integer_form() != PORTABLE


def probe_of(facts: Facts, tensors: Tensors) -> Call:
    """The made-up call that the file holds."""
    return Call(*from_plain(facts["probe"], tensors))


def plain_name(key: str, wrapped: bool = False) -> str:
    """Without the names that torch.compile adds, and DataParallel's if the model was `wrapped`."""
    key = ".".join(part for part in key.split(".") if part != "_orig_mod")
    return key.removeprefix("module.") if wrapped else key


def filled(
    model: nn.Module, facts: Facts, tensors: Tensors, state_for: Callable[[nn.Module], Tensors]
) -> nn.Module:
    """`model`, or a folded copy, with the file's layers and the weights that `state_for` gives."""
    probe, state = probe_of(facts, tensors), state_for(model)
    wrapped = "module" not in model._modules and all(
        plain_name(key).startswith("module.") for key in state
    )
    state = {plain_name(key, wrapped): value for key, value in state.items()}
    selectors = {plain_name(name, wrapped): own for name, own in facts["selectors"].items()}
    example = probe.map(lambda x: x.float() if x.is_floating_point() else x)

    def lacks_norms() -> bool:
        return any(key.endswith("running_var") and key not in state for key in weights_of(model))

    # The user may have folded the norms before `optimize`, and now give the model as it was built.
    if facts["folded"] or lacks_norms():
        model = folded_copy(model, example, same_padded=False)  # as releases up to 0.3.0 did
    if lacks_norms():
        model = folded_copy(model, example)
    if weights_of(model).keys() - state.keys():
        bake_weights(model)
    model.to(dtype_named(facts["dtype"]))
    layers = dict(model.named_modules())
    if unfit := [name for name in selectors if name not in layers or why_unsupported(layers[name])]:
        raise ValueError(f"it has no plain Conv2d named {some_of(unfit, 3)}")
    replace_layers(model, {name: make_selector(**own) for name, own in selectors.items()}, 0)
    if hashed := facts.get("hashed_layers"):
        restore_layers(model, hashed)
    _put(state, model, model.state_dict() if facts.get("state_dict") else weights_of(model))
    by_patch = any(getattr(layer, "by_patch", False) for layer in model.modules())
    is_rough = by_patch or facts["dtype"].endswith("16") or facts.get("rough")
    ours, saved = answer_of(model, probe), tensors["answer"]
    if facts.get("nan_as_zero") and ours.shape == saved.shape:
        ours = ours.masked_fill(ours.isnan() & (saved == 0), 0)
    if not is_near(ours, saved, _ROUGH_TOLERANCE if is_rough else _TOLERANCE):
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


def blueprint_for(model: nn.Module, facts: Facts, tensors: Tensors) -> Blueprint:
    """With the saved float kernels on the instruction set that saved them, so it times nothing."""
    probe = probe_of(facts, tensors)
    make = partial(Blueprint, model, probe, facts["backend"], skip_zeros=facts["skip_zeros"])
    if facts["form"] != current_form():
        return make()
    pins = facts["kernels"] | dict.fromkeys(integer_layers(facts["kernels"]), "direct")
    try:
        return make(kernels={plain_name(key): kernel for key, kernel in pins.items()})
    except PinError as error:  # such as oneDNN's kernel, in a PyTorch without it
        warnings.warn(f"choosing the kernels again, because of the saved {error}", stacklevel=4)
        return make()
