"""The Kac paper's Table 1 and Figure 2: a hash between the convolutions and the classifier."""

from functools import cache, partial
from typing import TypedDict

import numpy as np
import torch
from torch import nn
from tqdm import tqdm

from alsh import HashingLayer
from alsh.experiments.harness.setup import StudySetup
from alsh.experiments.reports.output import Output, legend_below, named, panels, plain_ticks, style
from alsh.experiments.reports.tables import Table, counted
from alsh.experiments.studies.common.small_models import (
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


class Settings(TypedDict):
    dataset: str
    epochs: int
    sizes: list[int]
    straight_through_sizes: list[int]


class Cell(TypedDict):
    size: int | None
    pipeline: str
    matrix: str
    straight_through: bool
    accuracy: float


class Record(TypedDict):
    settings: Settings
    cells: list[Cell]


def measure(setup: StudySetup) -> Record:
    settings: Settings = setup.settings("hashed-mnist")
    seed = setup.cfg.seed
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
        size, pipeline, matrix, through = case
        cells.append(
            Cell(
                size=size,
                pipeline=pipeline,
                matrix=matrix,
                straight_through=through,
                accuracy=score,
            )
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


def report(record: Record, out: Output) -> None:
    settings = record["settings"]
    table = Table.from_paper(
        "hashed-mnist",
        f"Test accuracy in percent on {named(settings['dataset'])}, after "
        f"{counted(settings['epochs'], 'epoch')} of Adam at batch 128, one run per cell. "
        "The convolutions have 32 filters each.",
        "No gradient passes the sign, so they keep their random weights. The straight-through "
        "column is the extended circulant pipeline with a gradient, and is not in the mean.",
    )
    table.show(
        {
            "mean": "mean",
            "random": "random",
            "circulant kac": "circulant kac",
            "toeplitz kac": "toeplitz kac",
            "straight-through": "straight-through",
        }
    )
    scores = {(c["size"], _column(c)): c["accuracy"] for c in record["cells"]}
    for size in settings["sizes"]:
        row = {column: score for (k, column), score in scores.items() if k == size}
        extra = {key: row.pop(key) for key in ["straight-through"] if key in row}
        table.add([size], {**row, "mean": float(np.mean(list(row.values()))), **extra})
    table.add(["no hash"], {"mean": scores[None, "none"]})
    table.decimals = 2
    most, least = max(settings["sizes"]), min(settings["sizes"])
    means = {n: table.span("mean", **{"hash size": n}) for n in (most, least, "no hash")}
    out.table(
        table,
        f"The network is {means['no hash']}% accurate with no hash. As a mean over the pipelines, it "
        f"is {means[most]}% accurate with {most} bits, and {means[least]}% with {least}.",
    )
    figure, axes = panels(1, 2)
    for panel, matrix in zip(axes, ("circulant", "toeplitz"), strict=True):
        sizes = settings["sizes"]
        for index, pipeline in enumerate(("random", "extended", "short", "kac")):
            column = "random" if pipeline == "random" else f"{matrix} {pipeline}"
            panel.plot(
                sizes, [scores[size, column] for size in sizes], label=pipeline, **style(index)
            )
        paper = [float(table.published_value((str(size),), "mean") or "nan") for size in sizes]
        panel.plot(sizes, paper, "--", color="grey", label="published, mean of all")
        panel.axhline(scores[None, "none"], color="black", linestyle=":", label="no hash")
        if matrix == "circulant":
            learned = settings["straight_through_sizes"]
            panel.plot(
                learned,
                [scores[k, "straight-through"] for k in learned],
                linestyle="",
                label="straight-through",
                **style(4),
            )
        panel.set(xscale="log", xlabel="Hash size (bits)", ylabel="Test accuracy (%)", title=matrix)
        plain_ticks(panel, sizes)
    legend_below(figure)
    out.figure("hashed-mnist", figure, f"Hashing pipelines on {named(settings['dataset'])}")


def _column(cell: Cell) -> str:
    if cell["straight_through"]:
        return "straight-through"
    return (
        cell["pipeline"]
        if cell["pipeline"] in ("random", "none")
        else f"{cell['matrix']} {cell['pipeline']}"
    )
