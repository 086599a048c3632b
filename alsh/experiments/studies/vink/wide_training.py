"""Training a very wide output layer: sign codes against hash tables and dense."""

import copy
from functools import partial
from itertools import islice
from typing import Any, NotRequired, TypedDict

import torch
from torch import nn
from torch.nn import functional as F

import alsh
from alsh.experiments.benchmark.timing import interleaved, threads
from alsh.experiments.harness.setup import StudySetup
from alsh.experiments.reports.output import Output
from alsh.experiments.reports.tables import Table
from alsh.experiments.studies.vink.wide_output import batches_of, stepper


class MethodSettings(TypedDict):
    lr: float
    active: NotRequired[int]  # without it the layer is dense
    layer: NotRequired[dict[str, Any]]  # LSHLinear's arguments


class Settings(TypedDict):
    outputs: list[int]
    features: int
    batch_size: int
    noise: float
    steps: int
    test_batches: int
    methods: dict[str, MethodSettings]  # a name that ends in sgd gets SGD, and any other Adam


class Result(TypedDict):
    outputs: int
    method: str
    seconds: float
    accuracy: float
    accuracy_of_all: float


class Record(TypedDict):
    settings: Settings
    results: list[Result]


def measure(setup: StudySetup) -> Record:
    settings: Settings = setup.settings("wide-training")
    results = [r for width in settings["outputs"] for r in _train(width, settings, setup.cfg.seed)]
    return {"settings": settings, "results": results}


def _train(outputs: int, settings: Settings, seed: int) -> list[Result]:
    torch.manual_seed(seed)
    start = nn.Linear(settings["features"], outputs, bias=False)
    layers = {name: _layer(start, own, seed) for name, own in settings["methods"].items()}
    steps = {
        name: _step(name, layers[name], own["lr"]) for name, own in settings["methods"].items()
    }
    batches = batches_of(outputs, settings, seed)
    with threads(1):
        seconds = interleaved(steps, islice(batches, settings["steps"]), warm_up=2)
    tests = list(islice(batches, settings["test_batches"]))

    @torch.no_grad()
    def accuracy(predict: Any) -> float:
        return 100 * float(torch.cat([predict(x).argmax(1) == y for x, y in tests]).float().mean())

    return [
        {
            "outputs": outputs,
            "method": name,
            "seconds": sum(seconds[name]) / len(seconds[name]),
            "accuracy": accuracy(partial(_by_look_up, layer.eval())),
            "accuracy_of_all": accuracy(partial(F.linear, weight=layer.weight)),
        }
        for name, layer in layers.items()
    ]


def _layer(start: nn.Linear, own: MethodSettings, seed: int) -> nn.Linear:
    if "active" not in own:
        return copy.deepcopy(start)
    keep = min(1.0, own["active"] / start.out_features)
    return alsh.LSHLinear.from_linear(
        start, keep=keep, output=True, sparse=True, seed=seed, **own.get("layer", {})
    )


def _step(name: str, layer: nn.Linear, lr: float) -> Any:
    if isinstance(layer, alsh.LSHLinear):
        kind = torch.optim.SGD if name.endswith("sgd") else torch.optim.SparseAdam
        return stepper(layer.cross_entropy, kind(layer.parameters(), lr))
    fused = torch.optim.SGD if name.endswith("sgd") else torch.optim.Adam
    return stepper(
        lambda x, y: F.cross_entropy(layer(x), y), fused(layer.parameters(), lr, fused=True)
    )


def _by_look_up(layer: nn.Linear, x: torch.Tensor) -> torch.Tensor:
    """Only the selected outputs count, also where the layer would choose to run dense."""
    outputs = F.linear(x, layer.weight)
    if not isinstance(layer, alsh.LSHLinear):
        return outputs
    pairs = layer.select(x)
    chosen = (pairs.query, pairs.item)
    return torch.full_like(outputs, -torch.inf).index_put_(chosen, outputs[chosen])


def report(record: Record, out: Output) -> None:
    note = (
        "Generated data: {features} features, Zipf-distributed classes, {steps} steps at batch "
        "{batch_size} on one thread, one run each. A step is the mean of forward, backward and the "
        "optimiser, with rehashing included. The speed-up is over the faster dense step. Accuracy is "
        "on {test_batches} new batches, and is limited by how few classes so short a run sees."
    ).format(**record["settings"])
    table = Table("wide-training", "Training a wide output layer", ["outputs", "method"], [note])
    for run in record["results"]:
        dense = [
            other["seconds"]
            for other in record["results"]
            if other["outputs"] == run["outputs"] and other["method"].startswith("dense")
        ]
        metrics: dict[str, Any] = {
            "step (ms)": 1e3 * run["seconds"],
            "speed-up (x)": min(dense) / run["seconds"] if dense else None,
            "accuracy (%)": run["accuracy"],
            "accuracy, all outputs (%)": run["accuracy_of_all"],
        }
        table.add([run["outputs"], run["method"].replace("_", ", ")], metrics)
    widest = max(record["settings"]["outputs"])
    out.table(
        table,
        f"With {widest:,} outputs, a step's speed-up is "
        f"{table.spans('speed-up (x)', 'method', outputs=widest)}. The accuracy in percent, by look-up "
        f"where there is one, is {table.spans('accuracy (%)', 'method', outputs=widest)}.",
    )
