"""Error and time of two MNIST networks whose hidden layer is dense or HD3HD2HD1."""

from functools import partial
from itertools import product
from typing import TypedDict

import torch
from torch import nn
from tqdm import tqdm

from alsh import StructuredLinear
from alsh.experiments.benchmark.timing import Seconds, interleaved, threads
from alsh.experiments.harness.setup import StudySetup
from alsh.experiments.reports.output import (
    Output,
    legend_below,
    median,
    named,
    panels,
    plain_ticks,
    style,
)
from alsh.experiments.reports.tables import Table, counted
from alsh.experiments.studies.common.small_models import (
    accuracy,
    as_tensors,
    fit_classifier,
    parameter_count,
)

_LAYERS = ("dense", "structured")
_RATE, _DIAGONAL_RATE = 0.003, 0.03  # a diagonal's entries are of size 1, not 1 / sqrt(n)


class Settings(TypedDict):
    dataset: str
    hidden: list[int]
    epochs: int


class Point(TypedDict):
    network: str
    hidden: int
    error: dict[str, float]
    seconds: Seconds
    parameters: dict[str, int]


class Record(TypedDict):
    settings: Settings
    points: list[Point]


def measure(setup: StudySetup) -> Record:
    settings: Settings = setup.settings("structured-networks")
    seed = setup.cfg.seed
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

    points: list[Point] = []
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


def report(record: Record, out: Output) -> None:
    settings = record["settings"]
    table = Table.from_paper(
        "structured-networks",
        f"{named(settings['dataset'])}, {counted(settings['epochs'], 'epoch')}, one run per cell. "
        "The structured layer is HD3HD2HD1 with trained diagonals. "
        "Time is one image's forward pass on one thread.",
    )
    figure, axes = panels(2, 2)
    for row, network in enumerate(("mlp", "convolutional")):
        points = [point for point in record["points"] if point["network"] == network]
        hidden = [point["hidden"] for point in points]
        for point in points:
            for layer in _LAYERS:
                table.add(
                    [network, point["hidden"], layer],
                    {
                        "error (%)": point["error"][layer],
                        "time (microseconds)": 1e6 * median(point["seconds"][layer]),
                        "parameters": point["parameters"][layer],
                    },
                )
        errors, times = axes[2 * row : 2 * row + 2]
        for index, layer in enumerate(_LAYERS, start=1):
            errors.semilogx(
                hidden, [point["error"][layer] for point in points], label=layer, **style(index)
            )
            times.semilogx(
                hidden, [1e6 * median(point["seconds"][layer]) for point in points], **style(index)
            )
        for panel, label in ((errors, "Test error (%)"), (times, "Time per image (µs)")):
            panel.set(xlabel="Hidden units", ylabel=label, title=network, ylim=(0, None))
            plain_ticks(panel, hidden)
    widest = [point for point in record["points"] if point["hidden"] == max(hidden)]
    out.table(table, " ".join(map(_finding, widest)))
    legend_below(figure)
    out.figure(
        "structured-networks",
        figure,
        f"Dense and structured hidden layers on {named(settings['dataset'])}",
    )


def _finding(point: Point) -> str:
    error, seconds = point["error"], {k: median(v) for k, v in point["seconds"].items()}
    return (
        f"With {point['hidden']} hidden units, the structured {point['network']} network errs on "
        f"{error['structured']:.2f}% of the images and the dense one on {error['dense']:.2f}%; it "
        f"takes {seconds['structured'] / seconds['dense']:.2f} times as long."
    )
