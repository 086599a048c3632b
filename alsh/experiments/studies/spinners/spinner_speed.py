"""Structured projections against a dense product, by size."""

from typing import Any, TypedDict

import torch
from torch import Tensor
from tqdm import tqdm

from alsh.experiments.benchmark.timing import Seconds, interleaved, threads
from alsh.experiments.harness.setup import StudySetup
from alsh.experiments.reports.output import (
    Output,
    legend_below,
    median,
    panels,
    plain_ticks,
    speed_up,
    style,
)
from alsh.experiments.reports.tables import Table
from alsh.hashing import make_projection

_BLOCK = 2**11


class Settings(TypedDict):
    projections: list[str]
    powers: list[int]
    batch_size: int
    rounds: int


class Case(TypedDict):
    size: int
    batch: int
    seconds: Seconds


class Record(TypedDict):
    settings: Settings
    cases: list[Case]


def measure(setup: StudySetup) -> Record:
    settings: Settings = setup.settings("spinner-speed")
    generator = torch.Generator().manual_seed(setup.cfg.seed)
    cases: list[Case] = []
    for power in tqdm(settings["powers"], unit="size", disable=None):
        n = 2**power
        dense = torch.randn(min(n, _BLOCK), n, generator=generator).repeat(max(1, n // _BLOCK), 1)
        # The faster of two libraries counts as dense: MKL through torch, and NumPy's OpenBLAS.
        candidates: dict[str, Any] = {
            "dense/torch": _torch_product(dense),
            "dense/numpy": _numpy_product(dense),
        }
        candidates |= {
            name: make_projection(name, n, n, setup.cfg.seed) for name in settings["projections"]
        }
        for batch in (1, settings["batch_size"]):
            rounds = max(3, min(settings["rounds"], 2**31 // (n * n * batch)))
            inputs = torch.randn(rounds + 1, batch, n, generator=generator)
            with threads(1):
                cases.append(
                    {
                        "size": n,
                        "batch": batch,
                        "seconds": interleaved(candidates, inputs, repeat_for=0.003),
                    }
                )
    return {"settings": settings, "cases": cases}


def _torch_product(matrix: Tensor) -> Any:
    return lambda x: matrix @ x[0] if len(x) == 1 else x @ matrix.T


def _numpy_product(matrix: Tensor) -> Any:
    array = matrix.numpy()
    return lambda x: array @ x[0].numpy() if len(x) == 1 else x.numpy() @ array.T


def report(record: Record, out: Output) -> None:
    names = record["settings"]["projections"]
    table = Table.from_paper(
        "spinner-speed",
        "Square float32 projections on one thread. Dense is the faster of PyTorch's and NumPy's "
        "products. Short calls are repeated for 3 ms, so each runs with warm caches.",
    )
    table.shown = ["hd3hd2hd1", "hdghd2hd1", "toeplitz-d2hd1", "skew-circulant-d2hd1", "fastfood"]
    table.headings = {"skew-circulant-d2hd1": "skew-circulant"}
    batches = sorted({case["batch"] for case in record["cases"]})
    figure, axes = panels(1, len(batches))
    for panel, batch in zip(axes, batches, strict=True):
        cases = [case for case in record["cases"] if case["batch"] == batch]
        gains = []
        for case in cases:
            dense = min(case["seconds"]["dense/torch"], case["seconds"]["dense/numpy"], key=median)
            gains.append({name: speed_up(dense, case["seconds"][name]) for name in names})
            table.add([batch, case["size"]], {"dense (ms)": 1e3 * median(dense), **gains[-1]})
        sizes = [case["size"] for case in cases]
        for index, name in enumerate(names):
            panel.loglog(sizes, [gain[name] for gain in gains], label=name, **style(index))
        panel.axhline(1, color="grey", linestyle=":")
        panel.set(
            xlabel="Size n", ylabel="Speed-up over dense (x)", title=f"Vectors per call: {batch}"
        )
        plain_ticks(panel, sizes)
    largest = table.rows[str(batches[0]), str(sizes[-1])]
    best = max(names, key=lambda name: float(str(largest[name])))
    small, large = (table.span(best, vectors=batches[0], size=n) for n in (sizes[0], sizes[-1]))
    out.table(
        table,
        f"For one vector, {best} is the fastest at n = {sizes[-1]}, with {large} times the speed of a "
        f"dense product. At n = {sizes[0]} it has {small} times that speed.",
    )
    legend_below(figure, 3)
    out.figure("spinner-speed", figure, "Structured projections against a dense product")
