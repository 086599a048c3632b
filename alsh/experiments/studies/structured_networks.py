"""Error and time of two MNIST networks whose hidden layer is dense or HD3HD2HD1."""

from functools import partial
from itertools import product
from typing import Any

import torch
from torch import nn
from tqdm import tqdm

from alsh import StructuredLinear
from alsh.experiments.studies.setup import Setup
from alsh.experiments.studies.small_models import (
    accuracy,
    as_tensors,
    fit_classifier,
    parameter_count,
)
from alsh.experiments.timing import interleaved, threads

_LAYERS = ("dense", "structured")
_RATE, _DIAGONAL_RATE = 0.003, 0.03  # a diagonal's entries are of size 1, not 1 / sqrt(n)


def measure(setup: Setup) -> dict[str, Any]:
    settings, seed = setup.settings("structured-networks"), setup.cfg.seed
    data = setup.images(settings["dataset"], 28)
    train, test = as_tensors(data)

    def error(network: str, hidden: int, layer: str) -> float:
        model = _network(network, hidden, layer, seed)
        groups = [
            {"params": [values], "lr": _DIAGONAL_RATE if ".projection." in name else _RATE}
            for name, values in model.named_parameters()
        ]
        fit_classifier(model, train, settings["epochs"], groups, lr=_RATE, seed=seed)
        return 100 - accuracy(model, test)

    points = []
    for network, hidden in tqdm(
        list(product(("mlp", "convolutional"), settings["hidden"])), disable=None
    ):
        key = ["structured-networks", data.digest, settings["epochs"], network, hidden]
        errors = {
            layer: setup.remembered([*key, layer], partial(error, network, hidden, layer))
            for layer in _LAYERS
        }
        models = {layer: _network(network, hidden, layer, seed).eval() for layer in _LAYERS}
        with threads(1):
            seconds = interleaved(models, test[0][:32].split(1), repeat_for=0.001)
        sizes = {layer: parameter_count(model) for layer, model in models.items()}
        points.append(
            {
                "network": network,
                "hidden": hidden,
                "error": errors,
                "seconds": seconds,
                "parameters": sizes,
            }
        )
    return {"settings": settings, "points": points}


def _network(network: str, hidden: int, layer: str, seed: int) -> nn.Module:
    torch.manual_seed(seed)
    front: list[nn.Module] = []
    if network == "convolutional":
        front = [
            nn.Conv2d(1, 4, 5),
            nn.MaxPool2d(2),
            nn.ReLU(),
            nn.Conv2d(4, 6, 5),
            nn.MaxPool2d(2),
            nn.ReLU(),
        ]
    inputs = 96 if front else 784
    middle = (
        nn.Linear(inputs, hidden)
        if layer == "dense"
        else StructuredLinear(inputs, hidden, seed=seed)
    )
    model = nn.Sequential(*front, nn.Flatten(), middle, nn.ReLU(), nn.Linear(hidden, 10))
    return model.to(memory_format=torch.channels_last)  # type: ignore[call-overload]
