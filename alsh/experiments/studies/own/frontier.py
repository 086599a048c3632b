"""Accuracy against arithmetic and time for every selector, and for physical pruning."""

import math
from collections.abc import Sequence
from itertools import product
from typing import Any, NamedTuple, NotRequired, TypedDict

import numpy as np
from matplotlib.axes import Axes
from tqdm import tqdm

from alsh.experiments.benchmark.timing import Seconds
from alsh.experiments.benchmark.trained import Score, time_models
from alsh.experiments.harness.setup import StudySetup
from alsh.experiments.reports.build import Context
from alsh.experiments.reports.output import (
    Output,
    legend_below,
    median,
    method_style,
    named,
    panels,
    speed_up,
    spread,
)
from alsh.experiments.reports.tables import Table
from alsh.experiments.studies.common.carried import carried_note, stored_record
from alsh.experiments.studies.common.pruning import (
    PHYSICAL,
    REPAIRED,
    pruned_model,
    score_method,
    selector_for,
)
from alsh.experiments.studies.common.replacement import score_run
from alsh.experiments.training.pipeline import TrainingJob

PACKAGES = ("torch-pruning",)
_PANELS = (  # heading, retrained, points of accuracy in view, methods
    ("No retraining, no repair", False, None, ("calibrated", "fixed", PHYSICAL, "vote", "thesis")),
    (
        "No retraining, with repair",
        False,
        None,
        ("calibrated", "calibrated" + REPAIRED, "fixed" + REPAIRED),
    ),
    ("Retrained", True, 7, ("calibrated", "fixed", PHYSICAL)),
)


class Settings(TypedDict):
    methods: list[str]
    repaired: NotRequired[list[str]]
    retrain: NotRequired[bool]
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
    retrained_with: NotRequired[
        Context
    ]  # these three, if the retrained points are from another run
    retrained_dense: NotRequired[list[Score]]
    retrained_seconds: NotRequired[Seconds]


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
    cells = product(
        range(settings["seeds"] * settings["retrain"]), settings["methods"], settings["keep"]
    )
    return [
        _job(setup, seed, method, keep, True) for seed, method, keep in cells if method != PHYSICAL
    ]


def measure(setup: StudySetup) -> Record:
    settings: Settings = setup.settings("frontier")
    points: list[Pruned] = []
    dense = []
    stored = None if settings["retrain"] else stored_record(setup, "frontier")
    methods = [*settings["methods"], *(method + REPAIRED for method in settings["repaired"])]
    cells = list(product(methods, settings["keep"], [False]))
    cells += product(settings["methods"], settings["keep"], [True] * settings["retrain"])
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
    record: Record = {
        "settings": {**settings, "dataset": first.cfg.data.name},
        "dense": dense,
        "points": points,
        "seconds": seconds["64"],
    }
    if stored is not None:
        old, record["retrained_with"] = stored
        points += [point for point in old["points"] if point["retrained"]]
        record["retrained_dense"] = old.get("retrained_dense", old["dense"])
        timed = old.get("retrained_seconds", old["seconds"])
        record["retrained_seconds"] = {key: t for key, t in timed.items() if "False" not in key}
    return record


class _Point(NamedTuple):
    accuracy: float
    deviation: float | None
    macs: float  # millions
    time: float  # microseconds
    speed_up: float
    backend: str


def report(record: Record, out: Output) -> None:
    settings = record["settings"]
    seconds = {False: record["seconds"], True: record.get("retrained_seconds", record["seconds"])}
    dense = {False: record["dense"], True: record.get("retrained_dense", record["dense"])}
    runs: dict[tuple[bool, float, str], list[Score]] = {}
    for run in sorted(record["points"], key=lambda run: (run["retrained"], -run["keep"])):
        runs.setdefault((run["retrained"], 1.0, "dense"), dense[run["retrained"]])
        runs.setdefault((run["retrained"], run["keep"], run["method"]), []).append(run)
    points = {
        (retrained, keep, method): _point(
            own, seconds[retrained], method if method == "dense" else f"{method} {keep} {retrained}"
        )
        for (retrained, keep, method), own in runs.items()
    }
    table = _table(settings, points)
    table.notes += [carried_note(record["retrained_with"])] if "retrained_with" in record else []
    lowest = min(settings["keep"])
    scores = table.spans("accuracy (%)", "method", retrained="no", keep=lowest)
    out.table(
        table,
        f"Keeping {lowest} of the filters with no retraining, the accuracy in percent is {scores}.",
    )

    figure, axes = panels(2, len(_PANELS), width=4.0, height=3.1)
    costs = {
        "macs": "MACs per image, with selection (millions)",
        "speed_up": "Speed-up over PyTorch (x)",
    }
    for panel, ((cost, label), (heading, retrained, span, methods)) in zip(
        axes, product(costs.items(), _PANELS), strict=True
    ):
        for method in (*methods, "dense"):
            if curve := [p for (r, _, m), p in points.items() if (r, m) == (retrained, method)]:
                _draw(panel, curve, cost, label=method, **method_style(method))
        panel.set(xlabel=label, ylabel="Test accuracy (%)", xlim=(0, None))
        panel.set_title(heading, fontsize=10)
        if span and (top := points.get((retrained, 1.0, "dense"))):
            panel.set_ylim(top.accuracy - span, top.accuracy + 1)
    legend_below(figure, 8)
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
        "to choose. It picks the largest responses, which is not the best possible choice.",
    ]
    table = Table("frontier", "Accuracy against cost", ["retrained", "keep", "method"], notes)
    table.shown = ["accuracy (%)", "deviation (points)", "MACs (M)", "speed-up (x)"]
    table.headings = {"deviation (points)": "deviation"}
    for (retrained, keep, method), point in points.items():
        deviation = {} if point.deviation is None else {"deviation (points)": point.deviation}
        table.add(
            ("yes" if retrained else "no", keep, method),
            {
                "accuracy (%)": point.accuracy,
                **deviation,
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
