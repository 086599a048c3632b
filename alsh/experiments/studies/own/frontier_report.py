"""The table and the figure of `frontier`."""

from collections.abc import Sequence
from itertools import product
from typing import NamedTuple

import numpy as np

from alsh.experiments.reports.cells import DENSE, Result, grouped, in_order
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
from alsh.experiments.reports.tables import Table, Value, counted, listed
from alsh.experiments.studies.common.pruning import PHYSICAL, REPAIRED
from alsh.experiments.studies.own.pruned_cell import Budget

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
_COSTS = {
    "MACs (M)": "MACs per image, with selection (millions)",
    "speed-up (x)": "Speed-up over PyTorch (x)",
}
_ACCURACY, _DEVIATION = "accuracy (%)", "deviation (points)"


class _Point(NamedTuple):
    budget: Budget
    method: str
    metrics: dict[str, Value]


def write_all(runs: Sequence[Result], out: Output, notes: list[str]) -> None:
    """The first data set has the plain names, and any other has its own name in them."""
    for i, ((dataset,), own) in enumerate(grouped(runs, "dataset").items()):
        name, points = f"frontier-{dataset}" if i else "frontier", _points(own)
        title = f"VGG-11{_width(own[0])} on {named(dataset)}"
        table = Table(
            name, "Accuracy against cost", ["retrained", "keep", "method"], _notes(title, own)
        )
        table.notes += notes
        table.shown = [_ACCURACY, _DEVIATION, *_COSTS]
        table.headings = {_DEVIATION: "deviation"}
        for point in points:
            table.add((*point.budget.labels, point.method), point.metrics)
        lowest = min(point.budget for point in points)
        scores = table.spans(_ACCURACY, "method", retrained=lowest.labels[0], keep=lowest.keep)
        how = "after" if lowest.retrained else "with no"
        finding = (
            f"Keeping {lowest.keep} of the filters {how} retraining, the accuracy in percent is"
        )
        out.table(table, f"{finding} {scores}.")
        _draw(out, name, f"{title} (bars: deviation over seeds)", points)


def _width(run: Result) -> str:
    given = [o.partition("=")[2] for o in run["overrides"] if o.startswith("model.width=")]
    widths = [run["config"]["model"]["width"]] if "config" in run else given
    return f" of width {widths[-1]}" if widths else ""


def _notes(title: str, runs: Sequence[Result]) -> list[str]:
    seeds, retrained = len({run["seed"] for run in runs}), [r for r in runs if r["epochs"]]
    lengths = dict.fromkeys(
        f"{r['images']:,} images in {counted(r['epochs'], 'epoch')}" for r in retrained
    )
    shared = set.intersection(*(set(run["overrides"]) for run in runs))
    tuned = {r["method"]: [o for o in r["overrides"] if o not in shared] for r in retrained}
    return [
        f"{title}. Means and standard deviations over {counted(seeds, 'seed')}, each with its "
        f"own dense model.{f' Retraining is short: {listed(lengths)}.' * bool(lengths)}",
        *(
            f"When retrained, {method} also has {', '.join(own)}."
            for method, own in tuned.items()
            if own
        ),
        "Time is per image at batch 64 on one thread, for the first seed's models, each on its "
        "fastest back end. The speed-up is over dense channels-last PyTorch. thesis has no budget, "
        "so its probes are set to aim at keep. oracle's MACs and time include running every filter "
        "to choose. It picks the largest responses, which is not the best possible choice.",
    ]


def _points(runs: Sequence[Result]) -> list[_Point]:
    points: list[_Point] = []
    ordered = sorted(in_order(runs), key=lambda run: Budget.of(run).place)
    for seeds in grouped(ordered, "schedule", "method").values():
        budget = Budget.of(seeds[0])
        if not points or points[-1].budget.retrained != budget.retrained:
            points.append(_Point(budget._replace(keep=1.0), DENSE, _metrics(seeds, dense=True)))
        points.append(_Point(budget, seeds[0]["method"], _metrics(seeds, dense=False)))
    return points


def _metrics(seeds: Sequence[Result], dense: bool) -> dict[str, Value]:
    """Of these cells, or of the dense models that they started from."""
    scores = [run["start"] if dense else run["test"] for run in seeds]
    accuracies = [score["accuracy"] for score in scores]
    metrics: dict[str, Value] = {_ACCURACY: float(np.mean(accuracies))}
    if (deviation := spread(accuracies)) is not None:
        metrics[_DEVIATION] = deviation
    metrics["MACs (M)"] = float(np.mean([score["macs"] for score in scores])) / 1e6
    timed = [run["test"]["seconds"]["64"] for run in seeds if "seconds" in run["test"]]
    if not timed:
        return metrics | {"speed-up (x)": None}
    kinds = ("dense/", "pytorch") if dense else ("model/",)
    ways = {key.rpartition("/")[2]: t for key, t in timed[0].items() if key.startswith(kinds)}
    backend = min(ways, key=lambda name: median(ways[name]))
    return metrics | {
        "time (microseconds)": median(ways[backend]) / 64e-6,
        "speed-up (x)": speed_up(timed[0]["pytorch"], ways[backend]),
        "back end": backend,
    }


def _draw(out: Output, name: str, title: str, points: list[_Point]) -> None:
    figure, axes = panels(2, len(_PANELS), width=4.0, height=3.1)
    for panel, ((cost, label), (heading, retrained, span, methods)) in zip(
        axes, product(_COSTS.items(), _PANELS), strict=True
    ):
        shown = [p for p in points if p.budget.retrained == retrained and p.metrics[cost]]
        for method in (*methods, DENSE):
            rows = [p.metrics for p in shown if p.method == method]
            curve = np.array([[r[cost], r[_ACCURACY], r.get(_DEVIATION, 0)] for r in rows], float)
            if rows:
                look = {"capsize": 2, "linewidth": 1.2, "label": method, **method_style(method)}
                panel.errorbar(*curve.T, **look)
            if rows and span and method == DENSE:
                panel.set_ylim(curve[0, 1] - span, curve[0, 1] + 1)
        panel.set(xlabel=label, ylabel="Test accuracy (%)", xlim=(0, None))
        panel.set_title(heading, fontsize=10)
    legend_below(figure, 8)
    out.figure(name, figure, title)
