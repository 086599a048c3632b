"""Accuracy against arithmetic and time for every selector, and for physical pruning."""

import math
from collections.abc import Sequence
from itertools import product
from typing import Any, NamedTuple, TypedDict

import numpy as np
from matplotlib.axes import Axes
from tqdm import tqdm

from alsh.experiments.harness.output import (
    Output,
    legend_below,
    median,
    named,
    panels,
    speed_up,
    spread,
    style,
)
from alsh.experiments.harness.pruning import PHYSICAL, pruned_model, score_method, selector_for
from alsh.experiments.harness.replacement import score_run
from alsh.experiments.harness.setup import StudySetup
from alsh.experiments.harness.tables import Table
from alsh.experiments.harness.timing import Seconds
from alsh.experiments.harness.trained import Score, time_models
from alsh.experiments.training.pipeline import TrainingJob

PACKAGES = ("torch-pruning",)
_ROWS = (  # heading, retrained, points of accuracy in view
    ("No retraining", False, None),
    ("With retraining", True, None),
    ("With retraining: the top 8 points", True, 8),
)


class Settings(TypedDict):
    methods: list[str]
    keep: list[float]
    seeds: int
    timed_batches: int
    baseline_epochs: int
    epochs: int
    images: int
    overrides: list[str]
    tuned: dict[str, list[str]]


class Conditions(Settings):
    dataset: str


class Pruned(Score):
    method: str
    keep: float
    retrained: bool
    seed: int


class Record(TypedDict):
    settings: Conditions
    dense: list[Score]
    points: list[Pruned]
    seconds: Seconds


def _job(setup: StudySetup, seed: int, method: str, keep: float, retrained: bool) -> TrainingJob:
    settings: Settings = setup.settings("frontier")
    tuned = settings["tuned"].get(method, []) if retrained else []
    # `thesis` has no budget. With even buckets, this many probes would keep that share.
    probes = max(1, math.ceil(32 * (1 - (1 - keep) ** (1 / 3))))
    return setup.pipeline(
        [*settings["overrides"], *tuned],
        model="vgg11",
        selector=selector_for(method),
        selector__keep=keep,
        selector__probes=probes,
        seed=setup.cfg.seed + seed,
        schedule__gap=0,
    )


def training_jobs(setup: StudySetup) -> list[TrainingJob]:
    settings: Settings = setup.settings("frontier")
    cells = product(range(settings["seeds"]), settings["methods"], settings["keep"])
    return [
        _job(setup, seed, method, keep, True) for seed, method, keep in cells if method != PHYSICAL
    ]


def measure(setup: StudySetup) -> Record:
    settings: Settings = setup.settings("frontier")
    points: list[Pruned] = []
    dense = []
    cells = list(product(settings["methods"], settings["keep"], (False, True)))
    for seed in range(settings["seeds"]):
        for method, keep, retrained in tqdm(cells, f"seed {seed}", unit="model", disable=None):
            job = _job(setup, seed, method, keep, retrained)
            score = score_method(job, method, retrained)
            points.append(
                {"method": method, "keep": keep, "retrained": retrained, "seed": seed, **score}
            )
        dense.append(score_run(job, job.train_baseline()))
    first = _job(setup, 0, *cells[0])
    models = {
        f"{method} {keep} {retrained}": pruned_model(
            _job(setup, 0, method, keep, retrained), method, retrained
        )
        for method, keep, retrained in cells
    }
    seconds = time_models(
        first.dense_model(), models, first.task.test, {64: settings["timed_batches"]}
    )
    return {
        "settings": {**settings, "dataset": first.cfg.data.name},
        "dense": dense,
        "points": points,
        "seconds": seconds["64"],
    }


class _Point(NamedTuple):
    accuracy: float
    deviation: float | None
    macs: float  # millions
    time: float  # microseconds
    speed_up: float
    backend: str


def report(record: Record, out: Output) -> None:
    settings = record["settings"]
    dense = _point(record["dense"], record["seconds"], "dense")
    points = {
        (retrained, keep, method): _point(
            [
                run
                for run in record["points"]
                if (run["retrained"], run["keep"], run["method"]) == (retrained, keep, method)
            ],
            record["seconds"],
            f"{method} {keep} {retrained}",
        )
        for retrained in (False, True)
        for keep in settings["keep"]
        for method in settings["methods"]
    }
    table = _table(settings, {(False, 1.0, "dense"): dense, **points})
    lowest = min(settings["keep"])
    scores = table.spans("accuracy (%)", "method", retrained="yes", keep=lowest)
    out.table(
        table, f"Accuracy at keep {lowest}, retrained (%): {scores}; dense {dense.accuracy:.2f}."
    )

    figure, axes = panels(len(_ROWS), 2, width=5.2, height=3.2)
    costs = {"macs": "MACs per image, with selection (millions)", "time": "Time per image (µs)"}
    for row, (heading, retrained, span) in enumerate(_ROWS):
        for column, (cost, label) in enumerate(costs.items()):
            panel = axes[2 * row + column]
            for index, method in enumerate(settings["methods"]):
                curve = [points[retrained, keep, method] for keep in settings["keep"]]
                _draw(panel, curve, cost, label=method, **style(index))
            _draw(panel, [dense], cost, label="dense", color="k", marker="*", markersize=11)
            panel.set(xlabel=label, ylabel="Test accuracy (%)", xlim=(0, None))
            panel.set_title(heading, fontsize=10)
            if span:
                best = max(point.accuracy for point in (dense, *points.values()))
                panel.set_ylim(best - span, best + span / 12)
    legend_below(figure, 5)
    title = f"Quarter-width VGG-11, {named(settings['dataset'])} (bars: deviation over seeds)"
    out.figure("frontier", figure, title)


def _point(runs: Sequence[Score], seconds: Seconds, model: str) -> _Point:
    """Each model counts with the back end that suits it best."""
    ways = {key.partition("/")[2]: t for key, t in seconds.items() if key.startswith(f"{model}/")}
    if model == "dense":
        ways["pytorch"] = seconds["pytorch"]
    backend = min(ways, key=lambda name: median(ways[name]))
    accuracies = [run["accuracy"] for run in runs]
    return _Point(
        float(np.mean(accuracies)),
        spread(accuracies),
        float(np.mean([run["macs"] for run in runs])) / 1e6,
        median(ways[backend]) / 64e-6,
        speed_up(seconds["pytorch"], ways[backend]),
        backend,
    )


def _table(settings: Conditions, points: dict[tuple[bool, float, str], _Point]) -> Table:
    notes = [
        f"Quarter-width VGG-11 on {named(settings['dataset'])}, all layers but the first pruned. "
        f"Means and standard deviations over {settings['seeds']} seeds, each with its own dense "
        f"model. Retraining is the same for all methods, and short: {settings['epochs']} epochs of "
        f"{settings['images']:,} images, with distillation.",
        *(
            f"When retrained, {method} also has {', '.join(overrides)}."
            for method, overrides in settings["tuned"].items()
        ),
        "Time is per image at batch 64 on one thread, for the first seed's models, each on its "
        "fastest back end. The speed-up is over dense channels-last PyTorch. thesis has no budget, "
        "so its probes are set to aim at keep. oracle's MACs and time include running every filter "
        "to choose.",
    ]
    table = Table("frontier", "Accuracy against cost", ["retrained", "keep", "method"], notes)
    for (retrained, keep, method), point in points.items():
        table.add(
            ("yes" if retrained else "no", keep, method),
            {
                "accuracy (%)": point.accuracy,
                "deviation (points)": point.deviation,
                "MACs (M)": point.macs,
                "time (microseconds)": point.time,
                "speed-up (x)": point.speed_up,
                "back end": point.backend,
            },
        )
    return table


def _draw(panel: Axes, curve: list[_Point], cost: str, **look: Any) -> None:
    panel.errorbar(
        [getattr(point, cost) for point in curve],
        [point.accuracy for point in curve],
        [point.deviation or 0 for point in curve],
        capsize=2,
        linewidth=1.2,
        **look,
    )
