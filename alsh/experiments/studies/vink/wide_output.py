"""Training a very wide output layer on generated data, densely and with LSHLinear."""

from collections.abc import Callable, Iterator
from typing import Any, TypedDict

import torch
from torch import Tensor, nn
from torch.nn import functional as F
from tqdm import tqdm

import alsh
from alsh.experiments.benchmark.timing import interleaved, threads

Batch = tuple[Tensor, Tensor]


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


def compare_at(outputs: int, settings: WideSettings, seed: int) -> WideCase:
    """Both layers start alike and see the same batches. Every step is timed, rehashing included."""
    torch.manual_seed(seed)
    dense = nn.Linear(settings["features"], outputs, bias=False)
    keep = min(1.0, settings["active"] / outputs)
    sparse = alsh.LSHLinear.from_linear(
        dense, keep=keep, output=True, sparse=True, seed=seed, **settings["layer"]
    )
    steps = {
        "dense": stepper(
            lambda x, y: F.cross_entropy(dense(x), y),
            torch.optim.Adam(dense.parameters(), settings["lr"], fused=True),
        ),
        "lsh": stepper(
            sparse.cross_entropy, torch.optim.SparseAdam(sparse.parameters(), settings["lr"])
        ),
    }
    batches = batches_of(outputs, settings, seed)
    timed = (
        next(batches) for _ in tqdm(range(settings["steps"]), f"{outputs} outputs", disable=None)
    )
    with threads(1):
        seconds = interleaved(steps, timed, warm_up=2)
    x, y = (torch.cat(part) for part in zip(*(next(batches) for _ in range(16)), strict=True))
    models: dict[str, Callable[[Tensor], Tensor]] = {
        "dense": dense,
        "lsh": sparse.eval(),
        "lsh, all outputs": lambda x: F.linear(x, sparse.weight),
    }
    with torch.no_grad():
        guesses = {
            name: torch.cat([m(part).argmax(1) for part in x.split(64)])
            for name, m in models.items()
        }
    return {
        "outputs": outputs,
        "seconds": {name: sum(values) / len(values) for name, values in seconds.items()},
        "accuracy": {
            name: 100 * float((guess == y).float().mean()) for name, guess in guesses.items()
        },
        "rehashes": int(sparse.schedule[2]),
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
