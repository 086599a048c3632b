"""Giving a layer's filters one norm, without changing what the model computes."""

import warnings
from typing import Any, TypeVar

import torch
from torch import Tensor, nn

from alsh._base.ambient import device_of, preparing
from alsh._base.checks import some_of
from alsh.graph.calls import Call
from alsh.graph.checking import Check, passing_subset
from alsh.graph.copying import copy_model
from alsh.graph.tracing import is_plain
from alsh.graph.wiring import Wiring, find_wiring

Model = TypeVar("Model", bound=nn.Module)


def equalize_norms(model: Model, example_input: Any) -> Model:
    """A copy in evaluation mode, in which each convolution's filters have their geometric mean norm.

    The layers that read a filter undo its scale. Call it after `fold_batchnorm`, which spreads the
    norms, and before `convert`: Sign-ALSH puts filters of small norm into the same few buckets.
    A warning names the convolutions that stay, because the outputs would have changed.
    """
    original = copy_model(model)
    with preparing(device_of(original)):
        original.eval()
        example = Call.from_example(model, example_input)
        names = [name for name, layer in original.named_modules() if isinstance(layer, nn.Conv2d)]
        check, wiring = Check(original, example), find_wiring(original, names, example)
        in_order = [name for name in wiring.calls if _can_rescale(original, name, wiring)]
        done = passing_subset(
            in_order, lambda some: check.fault(_equalized(original, some, wiring)) is None
        )
        equalized = _equalized(original, done, wiring)
    if left := [name for name in names if name not in done]:
        warnings.warn(
            f"not equalized: {some_of(left)} (no plain layer after it can undo a scale)",
            stacklevel=2,
        )
    return equalized


def _can_rescale(model: nn.Module, name: str, wiring: Wiring) -> bool:
    source = wiring.sources.get(name)
    if source is None or not source.is_private:
        return False
    readers = [model.get_submodule(reader) for reader in source.channels]
    return is_plain(model.get_submodule(name), nn.Conv2d) and all(
        is_plain(layer, nn.Linear) or (is_plain(layer, nn.Conv2d) and layer.groups == 1)
        for layer in readers
    )


def _equalized(original: Model, names: list[str], wiring: Wiring) -> Model:
    """From the input up, since undoing a scale changes the reader's own norms."""
    model = copy_model(original)
    for name in names:
        conv, source = model.get_submodule(name), wiring.sources[name]
        norms = model.get_parameter(f"{name}.weight").flatten(1).float().norm(dim=1)
        scale = torch.where(norms > 0, norms[norms > 0].log().mean().exp() / norms, 1)
        _multiply(conv, "weight", scale[:, None, None, None])
        _multiply(conv, "bias", scale)
        for reader, channels in source.channels.items():
            weight, pixels = model.get_parameter(f"{reader}.weight"), wiring.pixels[reader]
            undo = scale.new_ones(weight.shape[1] // pixels)
            undo[channels] = 1 / scale
            by_input = undo.repeat_interleave(pixels).view(1, -1, *[1] * (weight.dim() - 2))
            _multiply(model.get_submodule(reader), "weight", by_input)
    return model


def _multiply(layer: nn.Module, name: str, factor: Tensor) -> None:
    """The parameter is new, because the old one may be tied."""
    if (old := getattr(layer, name)) is not None:
        setattr(layer, name, nn.Parameter((old * factor).to(old), old.requires_grad))
