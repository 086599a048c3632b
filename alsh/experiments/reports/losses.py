"""Training-loss curves, for Figure 5.6 and for `alsh plot-loss`."""

from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from textwrap import fill
from typing import Any, TypedDict

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from alsh.experiments.config.composing import BUILT_IN, Source
from alsh.experiments.config.loading import load_config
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
from alsh.experiments.storage import read_record

# These follow from the data set or the weights, and tell a reader nothing.
_DERIVED = ("data.digest", "data.classes", "data.flip", "data.held_out", "weights_digest")


class ReplacementEvent(TypedDict):
    epoch: int
    layer: str


class Curve(TypedDict):
    losses: list[list[float]]  # epoch, loss
    replacements: list[ReplacementEvent]


def draw_losses(panel: Axes, runs: Mapping[str, Curve], smooth: float = 0) -> None:
    """A triangle marks the first point after each replacement."""
    for index, (name, run) in enumerate(runs.items(), start=1):
        epochs, losses = np.array(run["losses"]).reshape(-1, 2).T
        colour = colour_of(name, index)
        dashes = ("-", "--", ":", "-.")[(index - 1) // len(COLOURS) % 4]
        if smooth:
            panel.plot(epochs, losses, color=colour, alpha=0.25, linewidth=0.8)
            losses = pd.Series(losses).ewm(alpha=1 - smooth).mean().to_numpy()
        panel.plot(
            epochs, losses, color=colour, linewidth=1.3, linestyle=dashes, label=literal(name)
        )
        after = np.searchsorted(epochs, [event["epoch"] for event in run["replacements"]], "right")
        after = after[after < len(epochs)]
        panel.plot(epochs[after], losses[after], "v", color=colour, markeredgecolor="black")
    if any(run["replacements"] for run in runs.values()):
        panel.plot([], [], "v", color="white", markeredgecolor="black", label="layer replaced")
    panel.set(xlabel="Epoch", ylabel="Training loss (nats)")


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
    configs = [flatten(record["config"]) for record in records]
    keys = dict.fromkeys(key for config in configs for key in config if key not in _DERIVED)
    differing = [key for key in keys if len({str(c[key]) for c in configs if key in c}) > 1]
    methods = [config.get("selector.name", "dense") for config in configs]
    labels = []
    for method, config in zip(methods, configs, strict=True):
        words = [method] if len(set(methods)) > 1 else []
        shown = [key for key in differing if key in config and key != "selector.name"]
        labels.append(" ".join(words + [f"{k.removesuffix('.name')}={config[k]}" for k in shown]))
    return [
        label if label and labels.count(label) == 1 else f"{label} {record['name']}".strip()
        for label, record in zip(labels, records, strict=True)
    ]


def _distillation_note(records: Sequence[Mapping[str, Any]]) -> str:
    weights = {record["config"].get("retrain", {}).get("distillation", 0) for record in records}
    if not any(weights):
        return ""
    listed = " or ".join(f"{weight:g}" for weight in sorted(weights) if weight)
    return f"Retraining's loss includes distillation, with weight {listed}; it is not plain cross-entropy."


def plot_loss(root: Path, names: list[str], smooth: float, target: Path) -> list[str]:
    if not 0 <= smooth < 1:
        raise UserError(f"--smooth must be in [0, 1), not {smooth}")
    runs: dict[str, Any] = {}
    for path in find_runs(root, names):
        record = read_record(path)
        if "losses" not in record:
            raise UserError(f"{path} is not the record of a training run")
        runs[record["name"]] = record
    labels = [fill(label, 100) for label in curve_labels(list(runs.values()))]
    figure, (panel,) = panels(1, 1, width=8, height=4 + 0.16 * len(runs))
    draw_losses(panel, dict(zip(labels, runs.values(), strict=True)), smooth)
    if taught := _distillation_note(list(runs.values())):
        panel.set_title(taught, fontsize=9)
        print(taught)
    legend_below(figure, 2 if max(map(len, labels)) <= 45 else 1)
    Output(target.parent).figure(target.name, figure, "Training loss")
    return list(runs)


def plot_runs(
    names: list[str],
    root: Path | None,
    smooth: float,
    out: Path | None,
    source: Source,
    overrides: Sequence[str],
) -> None:
    """`alsh plot-loss`. With no settings, it looks through the runs of every profile."""
    if overrides or source != BUILT_IN:
        root = root or Path(load_config(overrides, source).paths.runs)
    root = root or Path("runs")
    target = out or root / "loss"
    target = target.with_suffix("") if target.suffix in (".png", ".pdf") else target
    print(f"Plotted {', '.join(plot_loss(root, names, smooth, target))} in {target}.png")
