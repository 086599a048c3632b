"""Builds a user's model for the data's classes, and fills it with weights."""

import inspect
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import torch
from torch import nn

from alsh.experiments.errors import UserError
from alsh.experiments.own_code import TARGET, instantiate, keywords_of, locate
from alsh.experiments.weights import State, imagenet_weights, misfit, read_state
from alsh.graph.checking import first_line

_NAMES_FOR_CLASSES = ("num_classes", "n_classes", "classes")


def build_own_model(settings: Mapping[str, Any], classes: int) -> nn.Module:
    """`settings` are the target and its arguments."""
    target = settings[TARGET]
    name = next((name for name in _NAMES_FOR_CLASSES if name in keywords_of(target)), "")
    if not name and not inspect.getfullargspec(inspect.unwrap(locate(target))).varkw:
        raise UserError(f"{target} must take the number of classes, as the argument num_classes")
    name = name or "num_classes"
    if name in settings:
        raise UserError(f"model.{name} comes from the data; leave it out")
    return instantiate(settings, nn.Module, **{name: classes})


@torch.no_grad()
def check_outputs(model: nn.Module, target: str, image: tuple[int, ...], classes: int) -> None:
    """Tries the model on blank images, in evaluation mode."""
    shape = (2, *image)
    try:
        scores = model.eval()(torch.zeros(shape))
    except (RuntimeError, ValueError, AssertionError, TypeError) as error:
        raise UserError(
            f"{target} fails on images of shape {shape}: {first_line(error)}. model.size sets "
            "their height and width."
        ) from error
    got = tuple(scores.shape) if isinstance(scores, torch.Tensor) else type(scores).__name__
    if got != (2, classes):
        raise UserError(
            f"{target} must give a score for each image and class, here (2, {classes}), not {got}"
        )


def weights_for(model: nn.Module, target: str, weights: str) -> State:
    """The tensors of `weights` for all of the model but its last layer, which must all fit."""
    if weights != "imagenet":
        given = read_state(Path(weights))
    elif target.startswith("torchvision.models."):
        given = imagenet_weights(target.rpartition(".")[2])
    else:
        raise UserError(f"only torchvision's models have model.weights=imagenet, and not {target}")
    own = model.state_dict()
    last = [name for name, layer in model.named_modules() if list(layer.parameters(False))][-1]
    wanted = {key: value for key, value in own.items() if not key.startswith(f"{last}.")}
    if cause := misfit(given, wanted, ""):
        raise UserError(f"{weights} does not fit {target}: {cause}")
    return {key: given[key] for key in wanted if key in given}
