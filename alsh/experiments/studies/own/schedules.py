"""The thesis's proposed schedules against the constant gap, with controls for the rule itself."""

from collections.abc import Iterator
from typing import Any, TypedDict

from alsh.experiments.benchmark.trained import Score
from alsh.experiments.harness.cell import Cell
from alsh.experiments.harness.cells import CellRunner, Known
from alsh.experiments.harness.setup import StudySetup
from alsh.experiments.reports.cells import Record, Result, grouped, over_seeds
from alsh.experiments.reports.losses import Curve, draw_losses
from alsh.experiments.reports.output import Output, literal, named, panels
from alsh.experiments.reports.tables import Table, listed
from alsh.experiments.training.pipeline import TrainingJob


class Settings(TypedDict):
    overrides: list[str]
    variants: dict[str, list[str]]


class Variant(Score, Curve):
    """A schedule in a record of version 1."""

    epochs: int
    validation: float


def _cells(setup: StudySetup, known: Known) -> Iterator[Cell]:
    settings: Settings = setup.settings("schedules")
    selector = setup.each("selector", ["thesis"])[-1]
    for name, own in settings["variants"].items():
        yield Cell.of(setup, selector, [*settings["overrides"], *own], {}, schedule=name)


def training_jobs(setup: StudySetup) -> list[TrainingJob]:
    return CellRunner(setup, "schedules", _cells).lacking_jobs()


def measure(setup: StudySetup) -> Record:
    return CellRunner(setup, "schedules", _cells).run()


def runs_of(record: Any) -> list[Result]:
    """The cells of a record of either version."""
    if "runs" in record:
        return record["runs"]
    (model, dataset), settings, context = record["cell"], record["settings"], record["context"]
    shared = {"dataset": dataset, "model": model, "method": "thesis", "seed": context["seed"]}
    shared |= {"context": context, "start": {k: record["dense"][k] for k in ("accuracy", "macs")}}
    runs: Any = [
        shared
        | {key: old[key] for key in ("epochs", "validation", "losses", "replacements")}
        | {"schedule": name, "overrides": [*settings["overrides"], *settings["variants"][name]]}
        | {"test": {key: old[key] for key in Score.__annotations__}}
        for name, old in record["variants"].items()
    ]
    return runs


def report(record: Record, out: Output) -> None:
    runs = runs_of(record)
    settings = grouped(runs, "model", "dataset", "method")
    shared = [o for o in runs[0]["overrides"] if all(o in run["overrides"] for run in runs)]
    starts = listed(dict.fromkeys(f"{run['start']['accuracy']:.2f}%" for run in runs))
    note = (
        f"{listed(f'{named(*key[:2])}, with {key[2]}' for key in settings)}; dense accuracy {starts}. "
        f"All have {' '.join(shared)}. Single runs vary widely, so the order may be chance."
    )
    table = Table("schedules", "Replacement schedules", ["schedule"], [note])
    variants: dict[str, Any] = {}
    for (*others, name), seeds in grouped(runs, "model", "dataset", "method", "schedule").items():
        name = name if len(settings) == 1 else ", ".join([*others, name])
        variants[name], metrics = seeds[0], over_seeds(seeds)
        table.add(
            [name],
            {
                "seeds": len(seeds),
                "epochs": seeds[0]["epochs"],
                "test accuracy (%)": metrics["accuracy (%)"],
                "validation accuracy (%)": sum(run["validation"] for run in seeds) / len(seeds),
                "filters kept (%)": metrics["filters kept (%)"],
                "overrides": " ".join(o for o in seeds[0]["overrides"] if o not in shared),
            },
        )
    out.table(
        table,
        f"The test accuracy in percent is {table.spans('test accuracy (%)', 'schedule')}.",
    )
    figure, axes = panels(-(-len(variants) // 2), 2, height=2.4)
    highest = max(loss for run in variants.values() for _, loss in run["losses"])
    for panel, (name, run) in zip(axes, variants.items(), strict=False):
        draw_losses(panel, {name: run})
        panel.set(title=literal(name), ylim=(0, highest))
    for spare in axes[len(variants) :]:
        spare.remove()
    out.figure("schedules", figure, "Training loss by schedule (triangles: a layer is replaced)")
