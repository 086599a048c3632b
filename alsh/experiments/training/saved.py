"""Finished models on disk."""

from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from alsh.experiments.errors import UserError
from alsh.experiments.models import ModelSpec, build_model
from alsh.experiments.storage import read_tensors, write_tensors
from alsh.experiments.training.schedule import Settings, apply_layers
from alsh.nn.folding import fold_batchnorm


def save_model(
    path: Path, model: nn.Module, config: dict[str, Any], layers: dict[str, Settings]
) -> None:
    write_tensors(path, {"config": config, "layers": layers, "model": model.state_dict()})


def load_model(path: Path) -> tuple[nn.Module, dict[str, Any]]:
    """The model in evaluation mode with BatchNorm folded, and the config that made it."""
    saved = read_tensors(path)
    if "config" not in saved:
        raise UserError(
            f"{path} is a checkpoint of an unfinished run. Run its command again to finish it, "
            "then use model.pt."
        )
    config = saved["config"]
    with torch.random.fork_rng(devices=[]):
        model = build_model(ModelSpec(**config["model"]), config["data"]["classes"])
    if "retrain" in config:
        model = fold_batchnorm(model)
        _resize(model, saved["model"])
        apply_layers(model, saved["layers"], config["seed"])
    model.load_state_dict(saved["model"])
    return fold_batchnorm(model).to(memory_format=torch.channels_last), config  # type: ignore[call-overload]


def _resize(model: nn.Module, state: dict[str, Tensor]) -> None:
    """A physically pruned model has fewer channels than its config says."""
    for name, layer in model.named_modules():
        if isinstance(layer, (nn.Conv2d, nn.Linear)):
            layer.weight = nn.Parameter(state[f"{name}.weight"])
            layer.bias = nn.Parameter(state[f"{name}.bias"])
            if isinstance(layer, nn.Conv2d):
                layer.out_channels, layer.in_channels = layer.weight.shape[:2]
            else:
                layer.out_features, layer.in_features = layer.weight.shape
