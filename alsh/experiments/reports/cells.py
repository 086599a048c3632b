"""The results of cells: their files, their means over seeds, and what says how they were made.

A study that trains is a list of cells. Each has a file of its own, in a folder beside the study's
record, so that results from several processes or machines merge by copying.
"""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any, NotRequired, TypedDict

import numpy as np

from alsh.experiments.benchmark.timing import Seconds
from alsh.experiments.benchmark.trained import Score
from alsh.experiments.commit import short_commit
from alsh.experiments.reports.losses import ReplacementEvent
from alsh.experiments.reports.tables import Value, listed
from alsh.experiments.storage import read_record

DENSE = "dense"  # the model that the others start from
LONGER = "dense, longer"  # the same, with as much further training as they get
FROZEN = ", frozen"  # after a method's name: its trained model, after `alsh.freeze`
_LABELS = ("dataset", "model", "method", "schedule", "seed")
_METHOD_ORDER = (DENSE, LONGER, "author-march", "author-april", "thesis", "vote", "calibrated")
_MOST_COMMANDS = 3


class Start(TypedDict):
    """The dense model that a cell was retrained from."""

    accuracy: float
    macs: int


class Measured(Score):
    overlap: NotRequired[list[float]]  # of successive batches' filters, by layer
    seconds: NotRequired[dict[str, Seconds]]  # by batch size: pytorch, dense/BACKEND, model/BACKEND


class Result(TypedDict):
    """One cell. Those that come from a record of version 1 lack what it did not say."""

    dataset: str
    model: str
    method: str
    schedule: str  # the study's name for one of its schedules; empty for its usual one
    seed: int
    context: dict[str, Any]  # of the command that scored it
    commits: NotRequired[list[str | None]]  # that trained it
    hardware: NotRequired[str]  # that it was trained on
    overrides: NotRequired[list[str]]  # that the study gave it
    config: NotRequired[dict[str, Any]]  # its run's, with no path and no digest of a file
    inputs: NotRequired[dict[str, str]]  # digests of its images and first weights, in any order
    matches: NotRequired[str]  # the method whose MACs this control was given
    images: NotRequired[int]  # seen in retraining
    epochs: NotRequired[int]
    validation: NotRequired[float]  # accuracy after the last epoch
    losses: NotRequired[list[list[float]]]
    replacements: NotRequired[list[ReplacementEvent]]
    buckets: NotRequired[dict[str, list[int]]]  # by layer: its first table, after the last epoch
    test_images: NotRequired[int]
    single_images: NotRequired[int]  # of those, the ones that were also scored at batch 1
    start: NotRequired[Start]
    test: NotRequired[Measured]
    frozen: NotRequired[Measured]


class Record(TypedDict):
    runs: list[Result]
    folder: NotRequired[str]  # where the runner has just stored them


def cell_name(cell: Any) -> str:
    """As in cifar10/alexnet/thesis/0, with the schedule after the method if it is not the usual."""
    labels = (str(cell[label]).replace(", ", "-").replace(" ", "-") for label in _LABELS)
    return "/".join(filter(None, labels))


def read_cells(record: Path) -> list[Result]:
    """The cells beside a study's record, in the order of a table."""
    cells: list[Any] = [read_record(path) for path in record.with_suffix("").glob("*.json")]
    return in_order(cells)


def in_order(runs: Iterable[Result]) -> list[Result]:
    def place(run: Result) -> tuple[Any, ...]:
        method = run["method"]
        rank = _METHOD_ORDER.index(method) if method in _METHOD_ORDER else len(_METHOD_ORDER)
        return run["dataset"], run["model"], rank, method, run["schedule"], run["seed"]

    return sorted(runs, key=place)


def grouped(runs: Iterable[Result], *labels: str) -> dict[tuple[Any, ...], list[Result]]:
    groups = defaultdict(list)
    for run in runs:
        groups[tuple(run[label] for label in labels)].append(run)  # type: ignore[literal-required]
    return dict(groups)


def with_frozen_twins(runs: Iterable[Result]) -> list[Result]:
    rows = []
    for run in runs:
        rows.append(run)
        if "frozen" in run:
            rows.append({**run, "method": run["method"] + FROZEN, "test": run["frozen"]})
    return rows


def mean(runs: Sequence[Result], score: str) -> float:
    """Over the seeds, and over the layers for a score that has a value for each."""
    return float(np.mean([run["test"][score] for run in runs]))  # type: ignore[literal-required]


def over_seeds(runs: Sequence[Result]) -> dict[str, Value]:
    """One row's accuracy and arithmetic. Each seed is compared with its own start."""
    accuracies = [run["test"]["accuracy"] for run in runs]
    drops = [run["start"]["accuracy"] - run["test"]["accuracy"] for run in runs]
    return {
        "seeds": len(runs),
        "accuracy (%)": mean(runs, "accuracy"),
        "lowest accuracy (%)": min(accuracies),
        "highest accuracy (%)": max(accuracies),
        "starting accuracy (%)": float(np.mean([run["start"]["accuracy"] for run in runs])),
        "drop (points)": float(np.mean(drops)),
        "lowest drop (points)": min(drops),
        "highest drop (points)": max(drops),
        "accuracy at batch 1 (%)": mean(runs, "accuracy_alone"),
        "filters kept (%)": 100 * float(np.mean([np.mean(r["test"]["kept"] or 1) for r in runs])),
        "MACs (M)": mean(runs, "macs") / 1e6,
        "fewer MACs (x)": float(np.mean([r["start"]["macs"] for r in runs])) / mean(runs, "macs"),
    }


def not_run(planned: Sequence[str], runs: Sequence[Result]) -> list[str]:
    """A line that names the cells which were asked for and have no result, if there are any."""
    missing = sorted(set(planned) - set(map(cell_name, runs)))
    return [f"Not run yet: {', '.join(missing)}."] if missing else []


def provenance(runs: Sequence[Result]) -> list[str]:
    """A table's footer, from its own cells."""
    contexts = [run["context"] for run in runs]
    hardware = dict.fromkeys(run.get("hardware", run["context"]["hardware"]) for run in runs)
    hardware |= dict.fromkeys(context["hardware"] for context in contexts)
    versions = dict.fromkeys(
        ", ".join(f"{name} {number}" for name, number in c["versions"].items()) for c in contexts
    )
    made = f"Hardware: {'; '.join(hardware)}. Versions: {'; '.join(versions)}."
    trained = dict.fromkeys(c for run in runs for c in run.get("commits", []) if c)
    scored = dict.fromkeys(c["commit"] for c in contexts if c.get("commit"))
    for verb, commits in (("Trained", trained), ("Scored", scored)):
        made += f" {verb} at commit {listed(map(short_commit, commits))}." if commits else ""
    seeds = sorted({run["seed"] for run in runs})
    commands = list(dict.fromkeys(context["command"] for context in contexts))
    shown = "; ".join(commands[:_MOST_COMMANDS])
    shown += "; and others, which the cells' records give" * (len(commands) > _MOST_COMMANDS)
    return [
        made,
        f"Seed{'s' * (len(seeds) > 1)} {listed(map(str, seeds))}. "
        f"Command{'s' * (len(commands) > 1)}: {shown}",
        f"To train one cell again, add a setting such as studies.cells.again={cell_name(runs[-1])}",
    ]
