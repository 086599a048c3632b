"""Curves of training and validation, for Figure 5.6 and for `alsh plot-loss`."""

from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from textwrap import fill
from typing import Any, TypedDict

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from alsh.experiments.config.composing import BUILT_IN, Source
from alsh.experiments.config.loading import load_config
from alsh.experiments.config.usage import Usage
from alsh.experiments.errors import UserError
from alsh.experiments.reports.output import (
    COLOURS,
    Output,
    colour_of,
    legend_below,
    literal,
    panels,
)
from alsh.experiments.settings import flatten
from alsh.experiments.storage import fingerprint, read_record
from alsh.experiments.training.runs import identity
from alsh.experiments.training.schedule import method_name

# These follow from the data set or the weights, and tell a reader nothing.
_DERIVED = ("data.digest", "data.classes", "data.flip", "data.held_out", "activation_applied")
_IN_THE_NAME = ("selector.name", "selector._target_", "model._target_")
_SEEDS = ("seed", "dense_seed")
METRICS = {
    "train-loss": "Training loss (nats)",
    "validation-loss": "Validation loss (nats)",
    "validation-accuracy": "Validation accuracy (%)",
}


class ReplacementEvent(TypedDict):
    epoch: int
    layer: str


class Curve(TypedDict):
    losses: list[list[float]]  # epoch, loss
    replacements: list[ReplacementEvent]


def draw_losses(panel: Axes, runs: Mapping[str, Curve], smooth: float = 0) -> None:
    """A triangle marks the first point after each replacement."""
    _draw(panel, {name: [run] for name, run in runs.items()}, "train-loss", smooth)


def _draw(panel: Axes, groups: Mapping[str, Sequence[Any]], metric: str, smooth: float) -> None:
    """A line for each group of records: their mean, in a band from the lowest to the highest."""
    for index, (name, runs) in enumerate(groups.items(), start=1):
        curves = pd.concat([_series(run, metric) for run in runs], axis=1).dropna().sort_index()
        epochs, colour = curves.index.to_numpy(), colour_of(name.partition(" (")[0], index)
        dashes = ("-", "--", ":", "-.")[(index - 1) // len(COLOURS) % 4]
        if smooth and metric == "train-loss":
            if len(runs) == 1:
                panel.plot(epochs, curves, color=colour, alpha=0.25, linewidth=0.8)
            curves = curves.ewm(alpha=1 - smooth).mean()
        mean = curves.mean(axis=1).to_numpy()
        look: Any = {"linestyle": dashes, "marker": "" if metric == "train-loss" else "."}
        panel.plot(epochs, mean, color=colour, linewidth=1.3, label=literal(name), **look)
        if len(runs) > 1:
            ends = curves.min(axis=1), curves.max(axis=1)
            panel.fill_between(epochs, *ends, color=colour, alpha=0.2, linewidth=0)
        replaced = sorted({event["epoch"] for run in runs for event in run["replacements"]})
        after = np.searchsorted(epochs, replaced, "right")
        after = after[after < len(epochs)]
        panel.plot(epochs[after], mean[after], "v", color=colour, markeredgecolor="black")
    if any(run["replacements"] for runs in groups.values() for run in runs):
        panel.plot([], [], "v", color="white", markeredgecolor="black", label="layer replaced")
    panel.set(xlabel="Epoch", ylabel=METRICS[metric])


def _series(run: Mapping[str, Any], metric: str) -> "pd.Series[float]":
    """By epoch."""
    if metric == "train-loss":
        return pd.Series(dict(run["losses"]), dtype=float)
    if any(epoch["split"] != "validation" for epoch in run["epochs"]):
        raise UserError(f"{run['name']} held out no validation images, so it has no {metric}")
    values = [epoch[metric.removeprefix("validation-")] for epoch in run["epochs"]]
    return pd.Series(values, range(1, len(values) + 1), dtype=float)


def find_runs(root: Path, names: list[str]) -> list[Path]:
    """Each name is a run's folder, a sweep's, or part of the name of either. None: the latest run."""
    records = sorted(root.rglob("record.json"), key=lambda path: path.stat().st_mtime)
    if not names and not records:
        raise UserError(f"there is no run under {root} yet; start one with `alsh train`")
    found = [] if names else records[-1:]
    for name in names:
        given = [path for path in (Path(name) / "record.json", Path(name)) if path.is_file()]
        jobs = Path(name).rglob("job.json") if Path(name).is_dir() else []
        matches = (
            given[:1]
            or _runs_of(jobs)
            or [path for path in records if name in path.parent.name]
            or _runs_of(job for job in root.rglob("job.json") if name in job.parents[1].name)
        )
        if not matches:
            latest = ", ".join(path.parent.name for path in records[-5:]) or "none"
            raise UserError(f"no run under {root} matches {name!r}. The latest are: {latest}")
        found += matches
    return list({path.resolve(): path for path in found}.values())


def _runs_of(jobs: Iterable[Path]) -> list[Path]:
    records = []
    for path in sorted(jobs, key=lambda path: (len(str(path)), path)):
        if "run" in (job := read_record(path)):  # the jobs of 0.1.0 have only the run's name
            records.append(
                path.parent / job.get("run_folder", f"../../{job['run']}") / "record.json"
            )
    return [path for path in records if path.exists()]


def curve_labels(records: Sequence[Mapping[str, Any]]) -> list[str]:
    """The settings in which the runs differ. A run's name stands in where those tell nothing."""
    configs = [_telling(record["config"]) for record in records]
    keys = dict.fromkeys(key for config in configs for key in config)
    differing = [key for key in keys if len({str(c[key]) for c in configs if key in c}) > 1]
    methods = list(map(_method_of, records))
    labels = []
    for method, config in zip(methods, configs, strict=True):
        words = [method] if len(set(methods)) > 1 else []
        shown = [key for key in differing if key in config]
        labels.append(" ".join(words + [f"{k.removesuffix('.name')}={config[k]}" for k in shown]))
    return [
        label if label and labels.count(label) == 1 else f"{label} {record['name']}".strip()
        for label, record in zip(labels, records, strict=True)
    ]


def _telling(config: dict[str, Any]) -> dict[str, Any]:
    """The settings by dotted key, without those that a method's name or other settings give."""
    flat = flatten(identity(config))
    if "weights_digest" in flat:
        flat["model.weights"] = flat.pop("weights_digest")[:8]
    in_name = ("selector.scale_filters",) * ("selector._target_" not in flat)
    if flat.get("selector.scale_filters") is False:
        in_name += ("selector.neighbour_bits",)
    elif flat.get("selector.name") == "thesis":
        flat.setdefault("selector.neighbour_bits", False)
    return {k: v for k, v in flat.items() if k not in (*_DERIVED, *_IN_THE_NAME, *in_name)}


def _method_of(record: Mapping[str, Any]) -> str:
    """A control, such as longer dense training, has a selector in its config and not in its name."""
    config = record["config"]
    if "selector" not in config:
        return "dense"
    start = f"{config['model']['name']}-{config['data']['name']}-"
    return record["name"].removeprefix(start).rpartition("-")[0] or method_name(config["selector"])


def _by_label(records: Iterable[dict[str, Any]]) -> dict[str, list[dict[str, Any]]]:
    """Runs that differ only in their seeds go together."""
    groups: dict[str, list[dict[str, Any]]] = {}
    unseeded = {}
    for record in records:
        config = {key: value for key, value in record["config"].items() if key not in _SEEDS}
        key = fingerprint([identity(config), _method_of(record)])
        groups.setdefault(key, []).append(record)
        unseeded[key] = record | {"config": config}
    by_label = {}
    for label, runs in zip(curve_labels(list(unseeded.values())), groups.values(), strict=True):
        if len(runs) > 1:
            seeds = ", ".join(map(str, sorted(run["config"]["seed"] for run in runs)))
            label = f"{label if len(groups) > 1 else _method_of(runs[0])} (seeds {seeds})"
        by_label[fill(label, 100)] = runs
    return by_label


def _distillation_note(records: Sequence[Mapping[str, Any]]) -> str:
    weights = {record["config"].get("retrain", {}).get("distillation", 0) for record in records}
    if not any(weights):
        return ""
    listed = " or ".join(f"{weight:g}" for weight in sorted(weights) if weight)
    return f"Retraining's loss includes distillation, with weight {listed}; it is not plain cross-entropy."


def plot_loss(
    root: Path,
    names: list[str],
    smooth: float,
    target: Path,
    metrics: Sequence[str] = ("train-loss",),
) -> list[str]:
    if not 0 <= smooth < 1:
        raise UserError(f"--smooth must be in [0, 1), not {smooth}")
    if smooth and "train-loss" not in metrics:
        raise UserError("--smooth is for the training loss; the others have one point an epoch")
    runs: dict[str, Any] = {}
    for path in find_runs(root, names):
        record = read_record(path)
        if "losses" not in record:
            raise UserError(f"{path} is not the record of a training run")
        runs[record["name"]] = record
    groups, metrics = _by_label(runs.values()), list(dict.fromkeys(metrics))
    width = 8 if len(metrics) == 1 else 4.6
    figure, axes = panels(1, len(metrics), width, height=4 + 0.16 * len(groups))
    for panel, metric in zip(axes, metrics, strict=True):
        _draw(panel, groups, metric, smooth)
        if metric == "train-loss" and (taught := _distillation_note(list(runs.values()))):
            panel.set_title(fill(taught, round(12 * width)), fontsize=9)
            print(taught)
    legend_below(figure, 2 if max(map(len, groups)) <= 45 else 1)
    title = "Training loss" if metrics == ["train-loss"] else "Learning curves"
    bands = " (mean of the seeds; bands: lowest to highest)" * (len(groups) < len(runs))
    Output(target.parent).figure(target.name, figure, title + bands)
    return list(runs)


def plot_runs(
    names: list[str],
    root: Path | None,
    smooth: float,
    out: Path | None,
    source: Source,
    overrides: Sequence[str],
    metrics: Sequence[str] | None = None,
) -> None:
    """`alsh plot-loss`. With no settings, it looks through the runs of every profile."""
    if overrides or source != BUILT_IN:
        root = root or Path(load_config(overrides, source).paths.runs)
    Usage(overrides).check("`alsh plot-loss`, which takes runs by name")
    root = root or Path("runs")
    target = out or root / "loss"
    target = target.with_suffix("") if target.suffix in (".png", ".pdf") else target
    wanted = list(METRICS) if "all" in (metrics or ()) else metrics or ["train-loss"]
    print(f"Plotted {', '.join(plot_loss(root, names, smooth, target, wanted))} in {target}.png")
