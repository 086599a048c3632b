"""Finished models on disk."""

import sys
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from alsh.experiments.data.batches import Task
from alsh.experiments.data.images import Shape
from alsh.experiments.errors import UserError
from alsh.experiments.models import ModelSpec, build_model
from alsh.experiments.own_code import check_trusted, code_digests
from alsh.experiments.storage import read_tensors, write_tensors
from alsh.experiments.training.schedule import Settings, apply_layers
from alsh.graph.folding import fold_batchnorm

# Up to 0.3.0, AlexNet and VGG-11 had ReLU whatever model.activation said. A run that has another
# activation says so with this key of its config.
ACTIVATION_APPLIED = "activation_applied"


@dataclass(frozen=True)
class TrainedOn:
    """The class names, image shape and data folder that a model was trained with.

    What using a model takes beyond its config. None of it decides the weights or the run's name.
    """

    class_names: list[str]
    image_shape: Shape  # as images are kept before preprocessing
    root: str | None

    @classmethod
    def of(cls, task: Task, root: str | None) -> "TrainedOn":
        height, width, channels = task.train.split.images.shape[1:]
        where = None if root is None else str(Path(root).expanduser().resolve())
        return cls(task.class_names, (height, width, channels), where)


def save_model(
    path: Path,
    model: nn.Module,
    config: dict[str, Any],
    layers: dict[str, Settings],
    trained_on: TrainedOn | None = None,
) -> None:
    content = {"config": config, "layers": layers, "model": model.state_dict()}
    write_tensors(path, content | ({"trained_on": asdict(trained_on)} if trained_on else {}))


def update_trained_on(path: Path, trained_on: TrainedOn) -> None:
    """The same images find the same run after their folders are renamed or moved."""
    saved = read_tensors(path)
    if saved.get("trained_on") != asdict(trained_on):
        write_tensors(path, saved | {"trained_on": asdict(trained_on)})


def load_model(path: Path) -> tuple[nn.Module, dict[str, Any]]:
    """The model in evaluation mode with BatchNorm folded, and the config that made it."""
    return load_saved(path)[:2]


def load_saved(path: Path) -> tuple[nn.Module, dict[str, Any], TrainedOn | None]:
    """As `load_model`, with what it was trained on, if the file says."""
    saved = read_tensors(path)
    if "config" not in saved:
        raise UserError(
            f"{path} is a checkpoint of an unfinished run. Run its command again to finish it, "
            "then use model.pt."
        )
    config = saved["config"]
    check_trusted([config, saved["layers"]], path)
    for target, digest in code_digests(config).items():
        if config.get("code", {}).get(target, digest) != digest:
            print(f"Warning: {target} has changed since it trained {path}", file=sys.stderr)
    spec = ModelSpec.of(config["model"])
    if spec.name != "mnistnet" and not config.get(ACTIVATION_APPLIED):
        spec = replace(spec, activation="relu")
    with torch.random.fork_rng(devices=[]):
        model = build_model(spec, config["data"]["classes"])
    if "retrain" in config:
        model = fold_batchnorm(model)
        _resize(model, saved["model"])
        apply_layers(model, saved["layers"], config["seed"])
    try:
        model.load_state_dict(saved["model"])
    except RuntimeError as error:
        cause = " ".join(str(error).split())[:300]
        raise UserError(f"{path} does not fit the model that its config builds: {cause}") from error
    model = fold_batchnorm(model).to(memory_format=torch.channels_last)  # type: ignore[call-overload]
    return model, config, TrainedOn(**saved["trained_on"]) if "trained_on" in saved else None


def _resize(model: nn.Module, state: dict[str, Tensor]) -> None:
    """A physically pruned model has fewer channels than its config says."""
    for name, layer in model.named_modules():
        if not isinstance(layer, (nn.Conv2d, nn.Linear)):
            continue
        if state.get(f"{name}.weight", layer.weight).shape != layer.weight.shape:
            layer.weight = nn.Parameter(state[f"{name}.weight"])
            if layer.bias is not None:
                layer.bias = nn.Parameter(state[f"{name}.bias"])
            if isinstance(layer, nn.Conv2d):
                layer.out_channels, layer.in_channels = layer.weight.shape[:2]
            else:
                layer.out_features, layer.in_features = layer.weight.shape
