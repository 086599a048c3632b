"""Accuracy against arithmetic and time for every selector, and for physical pruning."""

import math
from collections.abc import Iterator
from functools import partial
from itertools import product
from typing import Any, NotRequired, TypedDict

from alsh.experiments.benchmark.trained import Score
from alsh.experiments.harness.cell import Cell, Measures
from alsh.experiments.harness.cells import CellRunner, Known, times_of
from alsh.experiments.harness.setup import StudySetup
from alsh.experiments.reports.cells import Record, Result
from alsh.experiments.reports.output import Output
from alsh.experiments.studies.common.pruning import REPAIRED, selector_for
from alsh.experiments.studies.own.frontier_report import write_all
from alsh.experiments.studies.own.pruned_cell import (
    Budget,
    PrunedCell,
    carried_notes,
    from_old_record,
)
from alsh.experiments.training.pipeline import TrainingJob

PACKAGES = ("torch-pruning",)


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
    """The settings in a record of version 1."""

    dataset: str


class Pruned(Score):
    """A point in a record of version 1."""

    method: str
    keep: float
    retrained: bool
    seed: int


def _cells(setup: StudySetup, known: Known) -> Iterator[Cell]:
    settings: Settings = setup.settings("frontier")
    repaired = [method + REPAIRED for method in settings["repaired"]]
    cases = list(product([*settings["methods"], *repaired], settings["keep"], [False]))
    cases += product(settings["methods"], settings["keep"], [True] * settings["retrain"])
    for seed, (method, keep, retrained) in product(range(settings["seeds"]), cases):
        overrides = [*settings["overrides"], *settings["tuned"].get(method, []) * retrained]
        yield PrunedCell(
            partial(_job, setup, overrides, seed, keep),
            selector_for(method),
            Budget(retrained, keep).schedule,
            Measures(timed=seed == 0, rounds={64: settings["timed_batches"]}),
            overrides=overrides,
            method=method,
            retrained=retrained,
        )


def _job(
    setup: StudySetup, overrides: list[str], seed: int, keep: float, selector: str, _: None
) -> TrainingJob:
    # `thesis` has no budget. With even buckets, this many probes would keep that share.
    probes = max(1, math.ceil(32 * (1 - (1 - keep) ** (1 / 3))))
    return setup.pipeline(
        overrides,
        model="vgg11",
        selector=selector,
        selector__keep=keep,
        selector__probes=probes,
        seed=setup.cfg.seed + seed,
        schedule__gap=0,
    )


def training_jobs(setup: StudySetup) -> list[TrainingJob]:
    return CellRunner(setup, "frontier", _cells).lacking_jobs()


def measure(setup: StudySetup) -> Record:
    return CellRunner(setup, "frontier", _cells).run()


def runs_of(record: Any) -> list[Result]:
    """The cells of a record of either version."""
    if "runs" in record:
        return record["runs"]
    return [_old_cell(record, point) for point in record["points"]]


def _old_cell(record: Any, point: Pruned) -> Any:
    settings: Conditions = record["settings"]
    method, keep, retrained = point["method"], point["keep"], point["retrained"]
    dense, seconds = (
        record.get("retrained_" * retrained + key, record[key]) for key in ("dense", "seconds")
    )
    cell = from_old_record(record, method, Budget(retrained, keep), dense[point["seed"]], point)
    if point["seed"] == 0:
        cell["test"]["seconds"] = times_of(f"{method} {keep} {retrained}", {"64": seconds})
    return cell | {
        "dataset": settings["dataset"],
        "seed": cell["seed"] + point["seed"],
        "overrides": [*settings["overrides"], *settings["tuned"].get(method, []) * retrained],
        "epochs": settings["epochs"] * retrained,
        "images": settings["epochs"] * settings["images"] * retrained,
    }


def report(record: Record, out: Output) -> None:
    write_all(runs_of(record), out, carried_notes(record))
