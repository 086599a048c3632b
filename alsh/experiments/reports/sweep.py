"""A sweep's ranked table and its plot of accuracy against time."""

from pathlib import Path
from typing import Required, TypedDict

from alsh.experiments.reports.output import (
    Output,
    legend_below,
    literal,
    median,
    panels,
    speed_up,
    style,
)
from alsh.experiments.reports.tables import Table

_IN_LEGEND = 12


class Job(TypedDict, total=False):
    """A job.json. It has either `error` or the scores."""

    sweep: str
    settings: Required[dict[str, str]]
    run: str
    run_folder: str  # relative to the job's
    error: str
    accuracy: float
    dense_accuracy: float
    macs: int
    seconds: list[float]
    dense_seconds: list[float]


def report_sweep(jobs: list[Job], folder: Path) -> Table:
    keys = list(jobs[0]["settings"])
    note = "Ranked by validation accuracy. Times are per batch of 64 on one thread, optimized."
    table = Table("sweep", "Sweep", ["rank", *keys], [note])
    done = sorted((job for job in jobs if "error" not in job), key=lambda job: -job["accuracy"])
    figure, (panel,) = panels(1, 1, width=8, height=4.6)
    for rank, job in enumerate(done, start=1):
        time = 1e3 * median(job["seconds"])
        table.add(
            [rank, *job["settings"].values()],
            {
                "accuracy (%)": job["accuracy"],
                "drop (points)": job["dense_accuracy"] - job["accuracy"],
                "MACs (M)": job["macs"] / 1e6,
                "time (ms)": time,
                "speed-up (x)": speed_up(job["dense_seconds"], job["seconds"]),
                "run": job["run"],
            },
        )
        settings = " ".join(
            f"{key.rpartition('.')[2]}={value}" for key, value in job["settings"].items()
        )
        label = literal(f"{rank}: {settings}") if rank <= _IN_LEGEND else None
        # Jobs are timed at different moments, so only their ratios to dense can be compared.
        point = (1 / speed_up(job["dense_seconds"], job["seconds"]), job["accuracy"])
        panel.plot(*point, linestyle="", label=label, **style(rank, 7))
        panel.annotate(str(rank), point, xytext=(5, 4), textcoords="offset points")
    for number, job in enumerate((job for job in jobs if "error" in job), start=1):
        table.add([f"failed {number}", *job["settings"].values()], {"accuracy (%)": None})
        table.notes.append(f"Failed {number}: {job['error']}")
    out = Output(folder)
    out.table(table)
    if done:
        panel.plot(1, done[0]["dense_accuracy"], "k*", markersize=11, label="dense PyTorch")
        panel.set(
            xlabel="Time per batch of 64 (x dense PyTorch)",
            ylabel="Validation accuracy (%)",
            xlim=(0, None),
        )
        legend_below(figure, 2)
        out.figure("sweep", figure, "Accuracy against time")
    return table
