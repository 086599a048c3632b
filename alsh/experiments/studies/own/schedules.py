"""The thesis's proposed schedules against the constant gap, with controls for the rule itself."""

from typing import TypedDict

import numpy as np

from alsh.experiments.benchmark.trained import Score
from alsh.experiments.harness.setup import StudySetup
from alsh.experiments.reports.losses import Curve, draw_losses
from alsh.experiments.reports.output import Output, literal, named, panels
from alsh.experiments.reports.tables import Table
from alsh.experiments.studies.common.replacement import curve_of, score_run
from alsh.experiments.training.pipeline import TrainingJob


class Settings(TypedDict):
    overrides: list[str]
    variants: dict[str, list[str]]


class Variant(Score, Curve):
    epochs: int
    validation: float


class Record(TypedDict):
    settings: Settings
    cell: list[str]  # model, data set
    dense: Score
    variants: dict[str, Variant]


def _variants(setup: StudySetup) -> dict[str, TrainingJob]:
    settings: Settings = setup.settings("schedules")
    return {
        name: setup.pipeline([*settings["overrides"], *own])
        for name, own in settings["variants"].items()
    }


def training_jobs(setup: StudySetup) -> list[TrainingJob]:
    return list(_variants(setup).values())


def measure(setup: StudySetup) -> Record:
    variants: dict[str, Variant] = {}
    for name, job in _variants(setup).items():
        run = job.train_replacement()
        epochs = run.read_record()["epochs"]
        variants[name] = {
            **score_run(job, run),
            **curve_of(run),
            "epochs": len(epochs),
            "validation": epochs[-1]["accuracy"],
        }
    return {
        "settings": setup.settings("schedules"),
        "cell": [job.spec.name, job.cfg.data.name],
        "dense": score_run(job, job.train_baseline()),
        "variants": variants,
    }


def report(record: Record, out: Output) -> None:
    settings, variants = record["settings"], record["variants"]
    note = (
        f"{named(*record['cell'])}; dense accuracy {record['dense']['accuracy']:.2f}%. One run each, "
        "with the thesis selector unless named. Its runs vary widely, so the order may be chance."
    )
    table = Table("schedules", "Replacement schedules", ["schedule"], [note])
    for name, run in variants.items():
        table.add(
            [name],
            {
                "epochs": run["epochs"],
                "validation accuracy (%)": run["validation"],
                "test accuracy (%)": run["accuracy"],
                "filters kept (%)": 100 * float(np.mean(run["kept"])),
                "overrides": " ".join(settings["variants"][name]),
            },
        )
    out.table(
        table,
        f"From one run of each schedule, the test accuracy in percent is "
        f"{table.spans('test accuracy (%)', 'schedule')}.",
    )
    figure, axes = panels(-(-len(variants) // 2), 2, height=2.4)
    highest = max(loss for run in variants.values() for _, loss in run["losses"])
    for panel, (name, run) in zip(axes, variants.items(), strict=False):
        draw_losses(panel, {name: run})
        panel.set(title=literal(name), ylim=(0, highest))
    for spare in axes[len(variants) :]:
        spare.remove()
    out.figure("schedules", figure, "Training loss by schedule (triangles: a layer is replaced)")
