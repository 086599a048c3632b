"""Figures 5.1 to 5.5: seconds per batch as layers are replaced from the top down."""

from typing import NotRequired, TypedDict

import numpy as np
from matplotlib.axes import Axes
from torch import Tensor, nn
from tqdm import tqdm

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
from alsh.experiments.reports.tables import Table, counted, listed
from alsh.experiments.studies.common.full_size import (
    Batches,
    Timed,
    Variants,
    batches_for,
    batches_note,
    conditions,
    full_size_task,
    models_note,
    study_settings,
    timed_model,
    timed_selector,
    timed_spec,
)
from alsh.experiments.training.schedule import method_name, rule_in_words, selector_from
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

_PUBLISHED = ("alexnet", "vgg11")


class Settings(TypedDict):
    batches: int
    batch_size: int
    width: float
    by_model: NotRequired[dict[str, Batches]]


class Conditions(Settings, Timed):
    dataset: str


class Point(TypedDict):
    model: str
    replaced: int
    threads: int
    seconds: Seconds


class Record(TypedDict):
    settings: Conditions
    points: list[Point]


def measure(setup: StudySetup) -> Record:
    settings: Settings = study_settings(setup, "layer-time")
    rule = timed_selector(setup)
    specs = {name: timed_spec(setup, "layer-time", name) for _, name in setup.cells()}
    dataset = setup.cells()[-1][0]
    cores = core_count()
    counts = sorted({cores, *(2**i for i in range(cores.bit_length()))})
    points: list[Point] = []
    for name, spec in specs.items():
        task = full_size_task(setup, dataset, spec)
        batches, size = batches_for(settings, name)
        inputs = inputs_from(task.test, size, batches)
        dense = timed_model(spec, task.classes, setup.cfg.seed)
        depths = _at_every_depth(dense, selector_from(rule), setup.cfg.seed, inputs[0])
        candidates = {"dense": dense} | {
            f"{replaced} {method}": model
            for replaced, models in enumerate(depths)
            for method, model in models.items()
        }
        for count in tqdm(counts, name, unit="thread count", disable=None):
            with threads(count):  # all depths take turns, so that drift does not look like a trend
                timed = interleaved(candidates, [inputs[0][:1], *inputs])
            for replaced in range(len(depths)):
                seconds = {m: timed[m if m == "dense" else f"{replaced} {m}"] for m in _METHODS}
                points.append(
                    {"model": name, "replaced": replaced, "threads": count, "seconds": seconds}
                )
        del dense, depths, candidates
    what = conditions(list(specs.values()), rule)
    return {"settings": {**settings, **what, "dataset": dataset}, "points": points}


def _at_every_depth(
    dense: nn.Module, selector: Selector, seed: int, images: Tensor
) -> list[dict[str, nn.Module]]:
    top_down, variants, depths = convolution_names(dense)[::-1], Variants(dense, images), []
    for replaced in range(len(top_down)):
        hashed = variants.converted(selector, layers=top_down[:replaced], seed=seed)
        shared = variants.optimized(hashed)
        depths.append({"algorithm 4": hashed, "algorithm 6": shared})
    return depths


def report(record: Record, out: Output) -> None:
    settings = record["settings"]
    models = dict.fromkeys(point["model"] for point in record["points"])
    note = (
        f"Medians of {batches_note(settings, models)} (the thesis: "
        f"20 of 64), {models_note(settings, settings['width'])}. Algorithm 6 runs through "
        "alsh.optimize, which also slices the batch and pools before it rectifies; 0 layers "
        "shows that part alone."
    )
    labels = ("model", "threads", "layers replaced")
    table = Table("layer-time", "Time as layers are replaced", labels, [note])
    method = method_name(settings.get("selector", {"name": "thesis"}))
    if "selector" in settings:
        table.notes.append(f"The rule is {rule_in_words(settings['selector'])}.")
    table.headings = {f"speed-up, {m} (x)": f"{m} (x)" for m in _METHODS}
    for point in sorted(record["points"], key=lambda point: (point["model"], point["threads"])):
        seconds = point["seconds"]
        gains = {
            f"speed-up, {m} (x)": speed_up(seconds["dense"], seconds[m]) for m in list(_METHODS)[1:]
        }
        table.add(
            (point["model"], point["threads"], point["replaced"]),
            {"dense (s)": median(seconds["dense"]), **gains},
        )
    if slower := [named(model) for model in models if _is_slower(record, model)]:
        table.notes.append(
            f"With every layer replaced, Algorithm 4 is not always faster here for {listed(slower)}. "
            "It hashes every patch, copies the active filters and fills in the zeros, which a small "
            "batch, a narrow model or more threads leave too little arithmetic to pay for."
        )
    out.table(table, " ".join(_finding(table, record, model, list(_METHODS)) for model in models))
    others = [model for model in models if model not in _PUBLISHED]
    figures = _FIGURES | {name: (name, list(_METHODS)) for name in others}
    for number, (model, methods) in figures.items():
        points = [point for point in record["points"] if point["model"] == model]
        counts = sorted({point["threads"] for point in points})[-1 if number == "5.5" else 0 :]
        if not points:
            continue
        figure, axes = panels(1, len(counts))
        for panel, count in zip(axes, counts, strict=True):
            shown = [point for point in points if point["threads"] == count]
            (_draw_batches if number == "5.5" else _draw_medians)(panel, shown, methods)
            panel.set_title(f"Threads: {count}")
            panel.set_ylabel(f"Time per batch of {batches_for(settings, model)[1]} (s)")
            if number != "5.5":
                panel.set_ylim(0, 1.05 * max(max(s) for p in points for s in p["seconds"].values()))
        legend_below(figure)
        kind = ", close-up of each batch" if number == "5.5" else " (bars: quartiles of batches)"
        subject = named(model, settings["dataset"], *[method] * (method != "thesis"))
        out.figure(
            f"figure-{number}" if number in _FIGURES else f"layer-time-{model}",
            figure,
            f"Figure {number}: {subject}{kind}" if number in _FIGURES else f"{subject}{kind}",
            _finding(table, record, model, methods, counts[0]),
        )


def _is_slower(record: Record, model: str) -> bool:
    points = [point for point in record["points"] if point["model"] == model]
    deepest = [p["seconds"] for p in points if p["replaced"] == points[-1]["replaced"]]
    return any(speed_up(seconds["dense"], seconds["algorithm 4"]) < 1 for seconds in deepest)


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


def _finding(table: Table, record: Record, model: str, methods: list[str], threads: int = 1) -> str:
    replaced = max(point["replaced"] for point in record["points"] if point["model"] == model)
    cell = {"model": model, "threads": threads, "layers replaced": replaced}
    gains = (
        f"{table.span(f'speed-up, {m} (x)', **cell)}x under {_METHODS[m]}" for m in methods[1:]
    )
    return (
        f"With {replaced} layers replaced, on {counted(threads, 'thread')}, {named(model)} "
        f"has a speed-up of {listed(gains)}."
    )
