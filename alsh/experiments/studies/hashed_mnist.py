"""The Kac paper's Table 1 and Figure 2: a hash between the convolutions and the classifier."""

from functools import cache, partial
from typing import Any

import torch
from torch import nn
from tqdm import tqdm

from alsh import HashingLayer
from alsh.experiments.studies.setup import Setup
from alsh.experiments.studies.small_models import (
    Pair,
    accuracy,
    as_tensors,
    fit_classifier,
    outputs,
)

_FEATURES = 1568
_HASHES = [("random", "circulant")] + [
    (pipeline, matrix)
    for matrix in ("circulant", "toeplitz")
    for pipeline in ("extended", "short", "kac")
]


def measure(setup: Setup) -> dict[str, Any]:
    settings, seed = setup.settings("hashed-mnist"), setup.cfg.seed
    data = setup.images(settings["dataset"], 28)
    splits = as_tensors(data)
    fit = partial(fit_classifier, epochs=settings["epochs"], lr=1e-3, decay=False, seed=seed)

    @cache
    def frozen_features() -> list[Pair]:
        convolutions = _convolutions(seed)
        return [(outputs(convolutions, x), y) for x, y in splits]

    def run(size: int | None, pipeline: str, matrix: str, straight_through: bool) -> float:
        hashing = (
            nn.Identity()
            if size is None
            else HashingLayer(
                _FEATURES, size, pipeline, matrix, straight_through=straight_through, seed=seed
            )
        )
        if size is None or straight_through:
            model = nn.Sequential(
                _convolutions(seed), hashing, _classifier(size or _FEATURES, seed)
            )
            return accuracy(fit(model, splits[0]), splits[1])
        # No gradient passes the sign, so the convolutions keep their first weights: hash once.
        train, test = ((outputs(hashing, x), y) for x, y in frozen_features())
        return accuracy(fit(_classifier(size, seed), train), test)

    cases: list[tuple[int | None, str, str, bool]] = [(None, "none", "", False)]
    cases += [(size, *kind, False) for size in settings["sizes"] for kind in _HASHES]
    cases += [(size, "extended", "circulant", True) for size in settings["straight_through_sizes"]]
    cells = []
    for case in tqdm(cases, unit="model", disable=None):
        score = setup.remembered(
            ["hashed-mnist", data.digest, settings["epochs"], case], partial(run, *case)
        )
        cells.append(
            dict(zip(("size", "pipeline", "matrix", "straight_through"), case, strict=True))
            | {"accuracy": score}
        )
    return {"settings": settings, "cells": cells}


def _convolutions(seed: int) -> nn.Module:
    torch.manual_seed(seed)
    layers = nn.Sequential(
        nn.Conv2d(1, 32, 3, padding=1),
        nn.MaxPool2d(2),
        nn.ReLU(),
        nn.Conv2d(32, 32, 3, padding=1),
        nn.MaxPool2d(2),
        nn.ReLU(),
        nn.Flatten(),
    )
    return _as_keras_starts(layers).to(memory_format=torch.channels_last)  # type: ignore[call-overload]


def _classifier(inputs: int, seed: int) -> nn.Module:
    torch.manual_seed(seed)
    return _as_keras_starts(nn.Sequential(nn.Linear(inputs, 50), nn.ReLU(), nn.Linear(50, 10)))


def _as_keras_starts(model: nn.Module) -> nn.Module:
    for parameter in model.parameters():
        (nn.init.xavier_uniform_ if parameter.dim() > 1 else nn.init.zeros_)(parameter)
    return model
