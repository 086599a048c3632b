"""Training a very wide output layer on generated data, densely and with LSHLinear."""

import copy
from collections.abc import Callable, Iterator
from functools import partial
from itertools import islice
from typing import Any, NotRequired, TypedDict

import torch
from torch import Tensor, nn
from torch.nn import functional as F

import alsh
from alsh.experiments.benchmark.timing import interleaved, threads

Batch = tuple[Tensor, Tensor]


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
    rehashes: NotRequired[int]


class WideSettings(TypedDict):
    outputs: list[int]
    features: int
    batch_size: int
    noise: float
    active: int
    steps: int
    lr: float
    layer: dict[str, Any]  # LSHLinear's arguments


class WideCase(TypedDict):
    outputs: int
    seconds: dict[str, float]
    accuracy: dict[str, float]
    rehashes: int


def train_at(outputs: int, settings: Settings, seed: int) -> list[Result]:
    """All layers start alike and see the same batches. Every step is timed, rehashing included."""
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
            "rehashes": int(layer.schedule[2]) if isinstance(layer, alsh.LSHLinear) else 0,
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


def _by_look_up(layer: nn.Linear, x: Tensor) -> Tensor:
    """Only the selected outputs count, also where the layer would choose to run dense."""
    outputs = F.linear(x, layer.weight)
    if not isinstance(layer, alsh.LSHLinear):
        return outputs
    pairs = layer.select(x)
    chosen = (pairs.query, pairs.item)
    return torch.full_like(outputs, -torch.inf).index_put_(chosen, outputs[chosen])


def compare_at(outputs: int, settings: WideSettings, seed: int) -> WideCase:
    """Dense against hash tables, both with Adam, in the form that lsh-linear's records had."""
    given: Any = dict(settings)
    own = {name: given.pop(name) for name in ("lr", "active", "layer")}
    given |= {"test_batches": 16, "methods": {"dense": {"lr": own["lr"]}, "lsh": own}}
    dense, sparse = train_at(outputs, given, seed)
    accuracy = {run["method"]: run["accuracy"] for run in (dense, sparse)}
    return {
        "outputs": outputs,
        "seconds": {run["method"]: run["seconds"] for run in (dense, sparse)},
        "accuracy": accuracy | {"lsh, all outputs": sparse["accuracy_of_all"]},
        "rehashes": sparse["rehashes"],
    }


def stepper(
    loss: Callable[[Tensor, Tensor], Tensor], optimizer: torch.optim.Optimizer
) -> Callable[[Batch], None]:
    @torch.enable_grad()
    def step(batch: Batch) -> None:
        optimizer.zero_grad()
        loss(*batch).backward()
        optimizer.step()

    return step


def batches_of(outputs: int, settings: Any, seed: int) -> Iterator[Batch]:
    """Each class is a random direction plus noise. Class frequencies follow Zipf's law."""
    generator = torch.Generator().manual_seed(seed + 1)
    centres = torch.randn(outputs, settings["features"], generator=generator)
    cumulative = (1 / torch.arange(1, outputs + 1).double()).cumsum(0)
    names = torch.randperm(outputs, generator=generator)
    while True:
        draws = torch.rand(settings["batch_size"], generator=generator) * cumulative[-1]
        labels = names[torch.searchsorted(cumulative, draws.double()).clamp(max=outputs - 1)]
        noise = torch.randn(len(labels), settings["features"], generator=generator)
        yield centres[labels] + settings["noise"] * noise, labels
