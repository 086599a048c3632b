"""Measures how long layers, their hashed forms and whole models take here, at batch 1."""

import math
import statistics
import time
from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping
from contextlib import ExitStack
from typing import Any, NamedTuple

import torch
from torch import Tensor

from alsh.inference.dynamic.stage import Stage
from alsh.inference.optimized import Optimized
from alsh.inference.recording import LayerSummary
from alsh.inference.static.region import Region
from alsh.inference.summary import summary
from alsh.nn.selectors.patch import PatchTables
from alsh.runtime.ops import Conv, PatchConv, Shape

_LAYER_ROUNDS, _MODEL_ROUNDS, _MODEL_SECONDS = 4, 15, 0.5
_BUCKETS = 8


class Hashing(NamedTuple):
    """Settings of the patch selector."""

    keep: float
    tables: int
    shared: int


HASHINGS = [Hashing(keep, *rest) for keep in (0.3, 0.15, 0.08) for rest in ((32, 1), (32, 2))]


def layer_times(images: list[Tensor], *models: Optimized) -> list[dict[str, LayerSummary]]:
    """Each layer's fastest round, because other work on the machine only ever adds time."""
    found: list[dict[str, LayerSummary]] = [{} for _ in models]
    for _ in range(_LAYER_ROUNDS):
        for model, rows in zip(models, found, strict=True):
            for row in summary(model, images).layers:
                if row.name not in rows or row.seconds < rows[row.name].seconds:
                    rows[row.name] = row
    return found


def visit_regions(
    fast: Optimized,
    x: Tensor,
    regions: Iterable[Region],
    visit: Callable[[Any, tuple[Tensor, ...]], None],
) -> None:
    """Runs the model once, and calls `visit` with each of these regions and its inputs."""
    with ExitStack() as hooks:
        for region in regions:
            hooks.enter_context(region.register_forward_pre_hook(visit))
        fast(x.clone())


def hashed_times(fast: Optimized, x: Tensor, names: list[str]) -> dict[tuple[str, Hashing], float]:
    """A layer's time with each hashing, as a share of its exact time, from drawn tables."""
    regions = [module for module in fast.modules() if isinstance(module, Region)]
    shares: dict[tuple[str, Hashing], float] = {}

    def measure(region: Any, inputs: tuple[Tensor, ...]) -> None:
        values = region.convolution_inputs(inputs)
        for conv in region.convolutions:
            if conv.name in names and conv.window.dilation[1] == 1:
                exact = _least(region, inputs)[conv.output]
                for hashing in HASHINGS:
                    pairs = _pair_seconds(conv, values[conv.inputs[0]], hashing)
                    keys = hashing.tables / conv.filters / hashing.shared**2
                    shares[conv.name, hashing] = pairs / exact + keys

    visit_regions(fast, x, regions, measure)
    return shares


def _pair_seconds(conv: Conv, x: Tensor, hashing: Hashing) -> float:
    generator, out = torch.Generator().manual_seed(0), conv.unpooled(Shape.of(x.shape))
    sides = (math.ceil(side / hashing.shared) for side in (out.height, out.width))
    keys = torch.rand(len(x), hashing.tables, *sides, generator=generator)
    scores = torch.randn(hashing.tables, _BUCKETS, conv.filters, generator=generator)
    scores += statistics.NormalDist().inv_cdf(hashing.keep) / math.sqrt(hashing.tables)
    edges = (torch.arange(1, _BUCKETS) / _BUCKETS).expand(hashing.tables, -1)
    tables = PatchTables(edges.float(), (100 * scores).short(), hashing.shared)
    weights = (torch.ones(conv.weight.shape, dtype=torch.float32), conv.bias)
    op = PatchConv(["x", "keys"], "y", conv.name, *weights, conv.window, tables=tables)
    return _least(Region([op], op.inputs, ["y"]), (x, keys.float()))["y"]


def _least(region: Region, inputs: tuple[Tensor, ...]) -> dict[str, float]:
    rounds: list[defaultdict[str, float]] = [defaultdict(float) for _ in range(_LAYER_ROUNDS)]
    for seconds in rounds:
        region.run(inputs, seconds)
    return {key: min(seconds[key] for seconds in rounds) for key in rounds[0]}


def pytorch_share(fast: Optimized, images: list[Tensor]) -> float:
    """Of the model's time: what it spends outside our kernels, in its quickest call."""
    marks: list[float] = []  # as each call of a kernel starts and ends

    def mark(*_: Any) -> None:
        marks.append(time.perf_counter())

    def call(x: Tensor) -> tuple[float, float]:
        marks.clear()
        start = time.perf_counter()
        fast(x)
        total = time.perf_counter() - start
        return total, 1 - (sum(marks[1::2]) - sum(marks[::2])) / total

    with ExitStack() as hooks:
        for module in fast.modules():
            if isinstance(module, (Region, Stage)):
                hooks.enter_context(module.register_forward_pre_hook(mark))
                hooks.enter_context(module.register_forward_hook(mark))
        return min(call(images[i % len(images)].clone()) for i in range(_LAYER_ROUNDS))[1]


def race(models: Mapping[str, Callable[[Tensor], Any]], images: list[Tensor]) -> dict[str, float]:
    """Seconds per image. The models take turns, and each is set against the first in each round."""
    seconds: dict[str, list[float]] = {name: [] for name in models}
    first, deadline = next(iter(seconds.values())), time.perf_counter() + _MODEL_SECONDS
    while len(first) < _MODEL_ROUNDS or time.perf_counter() < deadline:
        x = images[len(first) % len(images)]
        for name, model in models.items():
            model(x.clone())  # brings its weights back into the cache
            given, start = x.clone(), time.perf_counter()
            model(given)
            seconds[name].append(time.perf_counter() - start)
    return {
        name: statistics.median(first) * statistics.median(map(float.__truediv__, own, first))
        for name, own in seconds.items()
    }
