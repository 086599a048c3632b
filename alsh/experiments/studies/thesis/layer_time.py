"""Figures 5.1 to 5.5: seconds per batch as layers are replaced from the top down."""

from typing import TypedDict

import numpy as np
from matplotlib.axes import Axes
from torch import Tensor, nn
from tqdm import tqdm

import alsh
from alsh.experiments.benchmark.timing import Seconds, core_count, interleaved, threads
from alsh.experiments.benchmark.trained import inputs_from
from alsh.experiments.harness.setup import StudySetup
from alsh.experiments.models import convolution_names
from alsh.experiments.reports.output import (
    Output,
    legend_below,
    median,
    method_style,
    named,
    panels,
    speed_up,
)
from alsh.experiments.reports.tables import Table, listed
from alsh.experiments.settings import plain
from alsh.experiments.studies.common.full_size import full_size_model, full_size_task, weights_note
from alsh.experiments.training.schedule import selector_from
from alsh.nn.selectors import Selector

OUTPUTS = ("figure-5.1", "figure-5.2", "figure-5.3", "figure-5.4", "figure-5.5")
_METHODS = {
    "dense": "Dense",
    "algorithm 4": "Algorithm 4",
    "algorithm 6": "Algorithm 6 (last-active-set sharing)",
}
_FIGURES = {
    "5.1": ("alexnet", ["dense", "algorithm 4"]),
    "5.2": ("alexnet", ["dense", "algorithm 6"]),
    "5.3": ("alexnet", list(_METHODS)),
    "5.4": ("vgg11", list(_METHODS)),
    "5.5": ("vgg11", list(_METHODS)),
}


class Settings(TypedDict):
    batches: int
    batch_size: int
    width: float


class Conditions(Settings):
    dataset: str
    weights: str


class Point(TypedDict):
    model: str
    replaced: int
    threads: int
    seconds: Seconds


class Record(TypedDict):
    settings: Conditions
    points: list[Point]


def measure(setup: StudySetup) -> Record:
    settings: Settings = setup.settings("layer-time")
    selector = selector_from(plain(setup.compose(selector="thesis").selector))
    dataset = setup.cells()[-1][0]
    task = full_size_task(setup, dataset)
    inputs = inputs_from(task.test, settings["batch_size"], settings["batches"])
    cores = core_count()
    counts = sorted({cores, *(2**i for i in range(cores.bit_length()))})
    points: list[Point] = []
    for name in dict.fromkeys(model for _, model in setup.cells()):
        dense = full_size_model(setup, name, task.classes, settings["width"])
        depths = _at_every_depth(dense, selector, setup.cfg.seed, inputs[0][:1])
        candidates = {
            f"{replaced} {method}": model
            for replaced, models in enumerate(depths)
            for method, model in models.items()
        }
        for count in tqdm(counts, name, unit="thread count", disable=None):
            with threads(count):  # all depths take turns, so that drift does not look like a trend
                timed = interleaved(candidates, [inputs[0][:1], *inputs])
            for replaced in range(len(depths)):
                seconds = {method: timed[f"{replaced} {method}"] for method in _METHODS}
                points.append(
                    {"model": name, "replaced": replaced, "threads": count, "seconds": seconds}
                )
    return {
        "settings": {**settings, "dataset": dataset, "weights": weights_note(setup)},
        "points": points,
    }


def _at_every_depth(
    dense: nn.Module, selector: Selector, seed: int, example: Tensor
) -> list[dict[str, nn.Module]]:
    top_down, depths = convolution_names(dense)[::-1], []
    for replaced in range(len(top_down)):
        converted = alsh.convert(dense, selector, layers=top_down[:replaced], seed=seed)
        converted.classifier = dense.classifier  # most of the memory
        shared = alsh.optimize(converted, example, "torch")
        depths.append({"dense": dense, "algorithm 4": converted, "algorithm 6": shared})
    return depths


def report(record: Record, out: Output) -> None:
    settings = record["settings"]
    note = (
        "Medians of {batches} batches of {batch_size} images (the thesis: 20 of 64), at 224 pixels "
        "and width {width}, with {weights} weights. Algorithm 6 runs through alsh.optimize, which "
        "also slices the batch and pools before it rectifies; 0 layers shows that part alone."
    )
    labels = ("model", "threads", "layers replaced")
    table = Table("layer-time", "Time as layers are replaced", labels, [note.format(**settings)])
    table.headings = {f"speed-up, {method} (x)": f"{method} (x)" for method in _METHODS}
    for point in sorted(record["points"], key=lambda point: (point["model"], point["threads"])):
        seconds = point["seconds"]
        gains = {
            f"speed-up, {m} (x)": speed_up(seconds["dense"], seconds[m]) for m in list(_METHODS)[1:]
        }
        table.add(
            (point["model"], point["threads"], point["replaced"]),
            {"dense (s)": median(seconds["dense"]), **gains},
        )
    out.table(table, "Over all depths and thread counts, " + _gains(table, list(_METHODS)))
    for number, (model, methods) in _FIGURES.items():
        points = [point for point in record["points"] if point["model"] == model]
        counts = sorted({point["threads"] for point in points})[-1 if number == "5.5" else 0 :]
        if not points:
            continue
        figure, axes = panels(1, len(counts))
        for panel, count in zip(axes, counts, strict=True):
            shown = [point for point in points if point["threads"] == count]
            replaced = [point["replaced"] for point in shown]
            (_draw_batches if number == "5.5" else _draw_medians)(panel, shown, methods)
            panel.set_title(f"Threads: {count}")
            panel.set_ylabel(f"Time per batch of {settings['batch_size']} (s)")
            if number != "5.5":
                panel.set_ylim(0, 1.05 * max(max(s) for p in points for s in p["seconds"].values()))
        legend_below(figure)
        deepest: dict[str, object] = {"model": model, "layers replaced": replaced[-1]}
        deepest |= {"threads": counts[0]} if len(counts) == 1 else {}
        kind = ", close-up of each batch" if number == "5.5" else " (bars: quartiles of batches)"
        out.figure(
            f"figure-{number}",
            figure,
            f"Figure {number}: {named(model, settings['dataset'])}{kind}",
            f"With {replaced[-1]} layers replaced, " + _gains(table, methods, **deepest),
        )


def _draw_medians(panel: Axes, points: list[Point], methods: list[str]) -> None:
    replaced = [point["replaced"] for point in points]
    for method in methods:
        times = [point["seconds"][method] for point in points]
        low, middle, high = np.percentile(times, (25, 50, 75), axis=1)
        bars = (middle - low, high - middle)
        look = method_style(method)
        panel.errorbar(replaced, middle, bars, capsize=2, label=_METHODS[method], **look)
    panel.set(xlabel="Convolutions replaced", xticks=replaced)


def _draw_batches(panel: Axes, points: list[Point], methods: list[str]) -> None:
    """As the thesis draws it: one batch after another, with a replacement every few batches."""
    batches = len(points[0]["seconds"]["dense"])
    for method in methods:
        times = np.concatenate([point["seconds"][method] for point in points])
        look = method_style(method, 2)
        panel.plot(np.arange(len(times)) + 1, times, linewidth=1, label=_METHODS[method], **look)
    for point in points[1:]:
        panel.axvline(point["replaced"] * batches + 0.5, color="grey", linestyle=":", linewidth=1)
    panel.set_xlabel("Batch (dotted: one more convolution is replaced)")


def _gains(table: Table, methods: list[str], **labels: object) -> str:
    gains = (f"{m} is {table.span(f'speed-up, {m} (x)', **labels)}x" for m in methods[1:])
    return f"{listed(gains)} as fast as dense."
