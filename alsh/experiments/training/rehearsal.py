"""Tries a job's model and selector before any training, so that a mistake in them costs no time."""

import torch

from alsh.conversion.calibration import fit_selectors
from alsh.conversion.convert import alsh_layers
from alsh.experiments.errors import UserError
from alsh.experiments.models import ModelSpec, build_model, convolution_names
from alsh.experiments.own_code import TARGET, targets_in
from alsh.experiments.own_models import check_outputs
from alsh.experiments.training.schedule import Settings, apply_layers

_CLASSES, _IMAGES = 7, 3  # odd counts, which no layer has by chance


def replaceable_layers(spec: ModelSpec) -> list[str]:
    """Ours are built with no memory. A user's code may need real tensors."""
    if not (targets := targets_in(spec.settings())):
        with torch.device("meta"):
            return convolution_names(build_model(spec, 1))
    with torch.random.fork_rng(devices=[]):
        model = build_model(spec, _CLASSES)
        check_outputs(model, " with ".join(sorted(targets)), spec.input_shape, _CLASSES)
    if not (names := convolution_names(model)):
        raise UserError(f"{spec.name} has no plain, ungrouped Conv2d to replace")
    return names


def try_selector(spec: ModelSpec, layers: dict[str, Settings]) -> None:
    """A user's selector chooses once in the top layer, where its answer is checked."""
    name, settings = next(iter(layers.items()))
    if TARGET not in settings:
        return
    with torch.random.fork_rng(devices=[]):
        model = build_model(spec, _CLASSES).eval()
        images = torch.randn(_IMAGES, *spec.input_shape)
        apply_layers(model, {name: settings}, 0)
        if (layer := alsh_layers(model)[name]).selector.needs_calibration:
            fit_selectors(model, [layer], [images])
        with torch.no_grad():
            model(images)
