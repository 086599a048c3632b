"""A sweep's ranked table and its plot of accuracy against time."""

import csv
import io
from collections import defaultdict
from pathlib import Path
from statistics import fmean
from typing import Required, TypedDict

from alsh.experiments.reports.output import (
    Output,
    legend_below,
    literal,
    median,
    panels,
    speed_up,
    spread,
    style,
)
from alsh.experiments.reports.tables import Table, Value, csv_text
from alsh.experiments.storage import write_text

_IN_LEGEND = 12
_SEEDS = ("seed", "dense_seed")
_METRICS = ("accuracy (%)", "drop (points)", "MACs (M)", "time (ms)", "speed-up (x)", "run")


class Job(TypedDict, total=False):
    """A job.json. It has either `error` or the scores."""

    sweep: str
    settings: Required[dict[str, str]]  # the swept keys
    seed: int
    run: str
    run_folder: str  # relative to the job's
    error: str
    accuracy: float
    images: int  # that were validated on
    dense_run: str
    dense_accuracy: float
    macs: int
    seconds: list[float]
    dense_seconds: list[float]


def report_sweep(jobs: list[Job], folder: Path) -> Table:
    """Writes the tables and the plot, and returns the ranking."""
    return sweep_output(jobs, folder).tables[0]


def sweep_output(jobs: list[Job], folder: Path) -> Output:
    """Jobs that differ only in their seeds are ranked by their mean, and listed singly too."""
    keys, out = list(jobs[0]["settings"]), Output(folder)
    settings = [key for key in keys if key not in _SEEDS]
    groups = _ranked(jobs, settings)
    failed = [job for job in jobs if "error" in job]
    out.table(ranking := _table("sweep", "Sweep", settings, groups, failed))
    write_text(folder / "sweep-ranking.csv", ranking.csv())
    write_text(folder / "sweep.csv", _tidy_csv(keys, groups, failed))
    if settings != keys and groups:
        out.table(_table("sweep-seeds", "Each seed", keys, _ranked(jobs, keys), []))
    if groups:
        _draw(groups, settings, out)
    return out


def _ranked(jobs: list[Job], keys: list[str]) -> list[list[Job]]:
    groups = defaultdict(list)
    for job in jobs:
        if "error" not in job:
            groups[tuple(job["settings"][key] for key in keys)].append(job)
    return sorted(groups.values(), key=lambda group: -fmean(job["accuracy"] for job in group))


def _tidy_csv(keys: list[str], groups: list[list[Job]], failed: list[Job]) -> str:
    """A row for each job. `metric` and `measured` give its accuracy as other tables would."""
    ranked = [(str(rank), job) for rank, group in enumerate(groups, start=1) for job in group]
    ranked += [(f"failed {number}", job) for number, job in enumerate(failed, start=1)]
    rows = []
    for rank, job in ranked:
        row: dict[str, Value] = {"rank": rank, "seed": job.get("seed"), **job["settings"]}
        row |= {"run": job.get("run"), "error": job["error"]} if "error" in job else _metrics([job])
        rows.append(row | {"metric": "accuracy (%)", "measured": row.get("accuracy (%)")})
    columns = dict.fromkeys(["rank", *keys, "seed", *_METRICS, "error", "metric", "measured"])
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    for line in (columns, *([row.get(column) for column in columns] for row in rows)):
        cells = (f"{v:.6g}" if isinstance(v, float) else "" if v is None else str(v) for v in line)
        writer.writerow(map(csv_text, cells))
    return text.getvalue()


def _metrics(group: list[Job]) -> dict[str, Value]:
    values = (
        fmean(job["accuracy"] for job in group),
        fmean(job["dense_accuracy"] - job["accuracy"] for job in group),
        fmean(job["macs"] for job in group) / 1e6,
        1e3 * median([median(job["seconds"]) for job in group]),
        _gain(group),
        " ".join(job["run"] for job in group),
    )
    return dict(zip(_METRICS, values, strict=True))


def _gain(group: list[Job]) -> float:
    """Jobs are timed at different moments, so only their ratios to dense can be compared."""
    return median([speed_up(job["dense_seconds"], job["seconds"]) for job in group])


def _table(
    name: str, title: str, keys: list[str], groups: list[list[Job]], failed: list[Job]
) -> Table:
    counts = sorted({job["images"] for group in groups for job in group if "images" in job})
    images = f" on {' or '.join(map(str, counts))} images" if counts else ""
    note = f"Ranked by validation accuracy{images}. Times are per batch of 64 on one thread, optimized."
    table = Table(name, title, ["rank", *keys], [note])
    if repeated := any(len(group) > 1 for group in groups):
        table.notes.append("Accuracy is the mean over the seeds, beside its standard deviation.")
    for rank, group in enumerate(groups, start=1):
        accuracies = [job["accuracy"] for job in group]
        metrics: dict[str, Value] = {"accuracy (%)": fmean(accuracies)}
        if repeated:
            metrics |= {"deviation": spread(accuracies), "seeds": len(group)}
        metrics |= _metrics(group)
        table.add([rank, *(group[0]["settings"][key] for key in keys)], metrics)
    table.headings = {"accuracy (%)": "mean accuracy (%)"} if repeated else {}
    for number, job in enumerate(failed, start=1):
        table.add([f"failed {number}", *(job["settings"][k] for k in keys)], {"accuracy (%)": None})
        seeds = "".join(f" ({k}={v})" for k, v in job["settings"].items() if k in _SEEDS)
        table.notes.append(f"Failed {number}{seeds}: {job['error']}")
    return table


def _draw(groups: list[list[Job]], keys: list[str], out: Output) -> None:
    figure, (panel,) = panels(1, 1, width=8, height=4.6)
    for rank, group in enumerate(groups, start=1):
        accuracies = [job["accuracy"] for job in group]
        words = _words({key: group[0]["settings"][key] for key in keys}) or "mean of the seeds"
        label = literal(f"{rank}: {words}") if rank <= _IN_LEGEND else None
        point = 1 / _gain(group), fmean(accuracies)
        panel.errorbar(*point, spread(accuracies), linestyle="", label=label, **style(rank, 7))
        panel.annotate(str(rank), point, xytext=(5, 4), textcoords="offset points")
    baselines = defaultdict(list)
    for job in (job for group in groups for job in group):
        baselines[job.get("dense_run", job["dense_accuracy"])].append(job)
    for own in baselines.values():
        point = 1, own[0]["dense_accuracy"]
        panel.plot(*point, "k*", markersize=11, label="dense PyTorch")
        if len(baselines) > 1:
            shared = {
                k: v
                for k, v in own[0]["settings"].items()
                if all(j["settings"][k] == v for j in own)
            }
            panel.annotate(
                literal(_words(shared)),
                point,
                xytext=(-9, -3),
                textcoords="offset points",
                ha="right",
                fontsize=8,
            )
    panel.set(
        xlabel="Time per batch of 64 (x dense PyTorch)",
        ylabel="Validation accuracy (%)",
        xlim=(0, None),
    )
    legend_below(figure, 2)
    bars = " (bars: the deviation over seeds)" * any(len(group) > 1 for group in groups)
    out.figure("sweep", figure, f"Accuracy against time{bars}")


def _words(settings: dict[str, str]) -> str:
    return " ".join(f"{key.rpartition('.')[2]}={value}" for key, value in settings.items())
