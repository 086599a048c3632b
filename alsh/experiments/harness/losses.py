"""Training-loss curves, for Figure 5.6 and for `alsh plot-loss`."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from alsh.experiments.errors import UserError
from alsh.experiments.harness.output import COLOURS, Output, legend_below, literal, panels
from alsh.experiments.storage import read_record


def draw_losses(panel: Axes, runs: Mapping[str, dict[str, Any]], smooth: float = 0) -> None:
    """A triangle marks the first point after each replacement."""
    for index, (name, run) in enumerate(runs.items(), start=1):
        epochs, losses = np.array(run["losses"]).reshape(-1, 2).T
        colour = COLOURS[index % len(COLOURS)]
        if smooth:
            panel.plot(epochs, losses, color=colour, alpha=0.25, linewidth=0.8)
            losses = pd.Series(losses).ewm(alpha=1 - smooth).mean().to_numpy()
        panel.plot(epochs, losses, color=colour, linewidth=1.3, label=literal(name))
        after = np.searchsorted(epochs, [event["epoch"] for event in run["replacements"]], "right")
        after = after[after < len(epochs)]
        panel.plot(epochs[after], losses[after], "v", color=colour, markeredgecolor="black")
    if any(run["replacements"] for run in runs.values()):
        panel.plot([], [], "v", color="white", markeredgecolor="black", label="layer replaced")
    panel.set(xlabel="Epoch", ylabel="Training loss (nats)")


def find_runs(root: Path, names: list[str]) -> list[Path]:
    """Each name is a run's folder, or part of its name. With no names, the latest run."""
    records = sorted(root.rglob("record.json"), key=lambda path: path.stat().st_mtime)
    if not names and not records:
        raise UserError(f"there is no run under {root} yet; start one with `alsh train`")
    found = [] if names else records[-1:]
    for name in names:
        given = [path for path in (Path(name) / "record.json", Path(name)) if path.is_file()]
        matches = given[:1] or [path for path in records if name in path.parent.name]
        if not matches:
            latest = ", ".join(path.parent.name for path in records[-5:]) or "none"
            raise UserError(f"no run under {root} matches {name!r}. The latest are: {latest}")
        found += matches
    return list(dict.fromkeys(found))


def plot_loss(root: Path, names: list[str], smooth: float, target: Path) -> list[str]:
    if not 0 <= smooth < 1:
        raise UserError(f"--smooth must be in [0, 1), not {smooth}")
    runs = {}
    for path in find_runs(root, names):
        record = read_record(path)
        if "losses" not in record:
            raise UserError(f"{path} is not the record of a training run")
        runs[record["name"]] = record
    figure, (panel,) = panels(1, 1, width=8, height=4 + 0.12 * len(runs))
    draw_losses(panel, runs, smooth)
    legend_below(figure, 2)
    Output(target.parent).figure(target.name, figure, "Training loss")
    return list(runs)
