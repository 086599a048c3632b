"""Converting whole models, and keeping their tables current."""

import copy
import warnings
import zlib
from collections.abc import Iterable, Mapping
from typing import Any, TypeVar

from torch import nn

from alsh._base.ambient import device_of, preparing
from alsh._base.checks import check_int, check_real, some_of
from alsh.conversion.advice import advice, graph_if_any
from alsh.conversion.calibration import fit_selectors, fit_to_batches, input_batches
from alsh.conversion.repair import Fitting
from alsh.graph.copying import copy_model
from alsh.graph.loaders import Batches
from alsh.graph.tracing import has_own_methods
from alsh.nn.conv import ALSHConv2d, why_unsupported
from alsh.nn.linear import LSHLinear
from alsh.nn.selectors import L1, Fixed, Patch, Random, Selector, make_selector

Model = TypeVar("Model", bound=nn.Module)


def convert(
    model: Model,
    selector: str | Selector = "thesis",
    *,
    layers: Iterable[str] | None = None,
    seed: int = 0,
    calibration: Batches | None = None,
    linear_keep: float | None = None,
    repair: bool = False,
    **settings: Any,
) -> Model:
    """A copy of `model` in which every supported Conv2d, or each one in `layers`, is an ALSHConv2d.

    `settings` go to the named selector; `keep` may also map layer names to shares. `calibration`
    holds input batches, or (input, label) pairs, for the selectors that learn from data. Leave it
    out if you are about to load a state dict. With `linear_keep`, every Linear but the last becomes
    an LSHLinear that runs that share of its neurons.

    With `repair`, each layer that reads a converted one is refitted on `calibration`, so that it
    gives the outputs that it gave before. `fixed` then keeps the filters that are hardest to rebuild.
    """
    if not isinstance(model, nn.Module):
        raise TypeError(f"model must be an nn.Module, not {type(model).__name__}")
    check_int("seed", seed, 0)
    shares = settings.pop("keep") if isinstance(settings.get("keep"), Mapping) else None
    template = make_selector(selector, **settings)
    if repair and calibration is None:
        raise ValueError("repair needs calibration images; to load a state dict, leave repair out")
    if calibration is not None and not (template.needs_calibration or repair):
        raise ValueError(f"{type(template).__name__} does not use calibration data; leave it out")
    if shares is not None and layers is not None:
        raise ValueError("a keep for each layer already names the layers; leave layers out")
    chosen = {
        name: template if shares is None else make_selector(selector, **settings, keep=shares[name])
        for name in _layers_to_replace(model, layers if shares is None else shares)
    }
    if linear_keep is not None:
        check_real("linear_keep", linear_keep, 0, 1, "(]")
    converted = copy_model(model)
    with preparing(device_of(converted)):
        before = graph_if_any(converted)
        intact = copy_model(converted) if repair else None
        if "fixed" not in settings and isinstance(selector, str):
            chosen = {name: _on_fixed_set(converted, name, new) for name, new in chosen.items()}
        replace_layers(converted, chosen, seed)
        if intact is not None and calibration is not None and chosen:
            repair_layers(converted, intact, list(chosen), calibration)
        elif calibration is not None and not repair:
            calibrate(converted, calibration)
        if linear_keep is not None:
            _replace_linears(converted, linear_keep, seed)
        messages = list(advice(converted, list(chosen), before))
    for message in messages:
        warnings.warn(message, stacklevel=2)
    return converted


def repair_layers(model: nn.Module, intact: nn.Module, names: list[str], data: Batches) -> None:
    """Fits the selectors of the layers in `names`, and refits their readers, in place."""
    wanted = {model.get_submodule(name) for name in names}  # a layer may have several names
    layers = {name: layer for name, layer in alsh_layers(model).items() if layer in wanted}
    names, selectors = list(layers), {name: layer.selector for name, layer in layers.items()}
    ranked = [name for name, s in selectors.items() if s.by_patch or type(s) is Fixed]
    others = [name for name, s in selectors.items() if s.needs_calibration and name not in ranked]
    with preparing(device_of(model)):
        batches = input_batches(model, data, layers[names[0]].weight)
        if others:
            fit_to_batches(model, [layers[name] for name in others], batches)
        fitting = Fitting(intact, names, batches, repair=True)
        weighed = [n for n in ranked if selectors[n].by_patch or not fitting.can_rebuild(n)]
        fitting.observe(names, weighed)
        fitting.apply(model, names, repair=True)
    fitting.warn_of_unrepaired(names)


def _on_fixed_set(model: nn.Module, name: str, selector: Selector) -> Selector:
    """Patch tables on a layer that has a fixed set choose within a set of that size."""
    old = getattr(model.get_submodule(name), "selector", None)
    if not isinstance(selector, Patch) or not isinstance(old, (Fixed, L1, Random, Patch)):
        return selector
    selector = copy.copy(selector)
    selector.fixed = old.fixed if isinstance(old, Patch) else old.keep
    return selector


def _replace_linears(model: nn.Module, keep: float, seed: int) -> None:
    linears = [(name, m) for name, m in model.named_modules() if isinstance(m, nn.Linear)]
    if len(linears) < 2:
        warnings.warn("linear_keep has no effect: the model has no hidden Linear", stacklevel=3)
    skipped = []
    for name, linear in linears[:-1]:
        if type(linear) is nn.Linear and not has_own_methods(linear):
            LSHLinear._adopt(linear, keep=keep, seed=_layer_seed(seed, name))
        elif not isinstance(linear, LSHLinear):
            skipped.append(name)
    if skipped:
        warnings.warn(f"left dense: {some_of(skipped)} (not a plain Linear)", stacklevel=3)


def replace_layers(model: nn.Module, selectors: Mapping[str, Selector], seed: int) -> None:
    """Convert in place. A layer's hyperplanes depend on its name, not on the others chosen."""
    for name, selector in selectors.items():
        conv = model.get_submodule(name)
        assert isinstance(conv, nn.Conv2d)
        ALSHConv2d._adopt(conv, selector, _layer_seed(seed, name))


def alsh_layers(model: nn.Module) -> dict[str, ALSHConv2d]:
    return {name: layer for name, layer in model.named_modules() if isinstance(layer, ALSHConv2d)}


def update_tables(model: nn.Module, used_only: bool = False) -> None:
    """Rehash every layer's weights; call it after each optimiser step or each epoch."""
    for module in model.modules():
        if isinstance(module, ALSHConv2d):
            module.update_tables(used_only)
        elif isinstance(module, LSHLinear):
            module.update_tables()


def calibrate(model: nn.Module, calibration: Batches) -> None:
    """Fit, in place, the selectors that learn from data. The weights stay as they are."""
    layers = [layer for layer in alsh_layers(model).values() if layer.selector.needs_calibration]
    if not layers:
        raise ValueError("this model has no layer whose selector uses calibration data")
    fit_selectors(model, layers, calibration)


def _layer_seed(seed: int, name: str) -> int:
    return seed * 2**32 + zlib.crc32(name.encode())


def _layers_to_replace(model: nn.Module, layers: Iterable[str] | None) -> list[str]:
    reasons = {
        name: why_unsupported(module)
        for name, module in model.named_modules(remove_duplicate=layers is None)
        if isinstance(module, nn.Conv2d)
    }
    if layers is None:
        skipped = [f"{name} ({reason})" for name, reason in reasons.items() if reason]
        if skipped or not reasons:
            message = f"left dense: {', '.join(skipped)}" if skipped else "the model has no Conv2d"
            warnings.warn(message, stacklevel=3)
        return [name for name, reason in reasons.items() if not reason]
    names = [layers] if isinstance(layers, str) else list(layers)
    for name in names:
        if name not in reasons:
            raise ValueError(f"layers: {name!r} is not a Conv2d; choose from {', '.join(reasons)}")
        if reasons[name]:
            raise ValueError(f"layers: cannot convert {name}: {reasons[name]}")
    return names
