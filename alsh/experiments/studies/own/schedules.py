"""The thesis's proposed schedules against the constant gap, with controls for the rule itself."""

from typing import Any

import numpy as np

from alsh.experiments.harness.losses import draw_losses
from alsh.experiments.harness.output import Output, literal, named, panels
from alsh.experiments.harness.replacement import score_run
from alsh.experiments.harness.setup import StudySetup
from alsh.experiments.harness.tables import Table
from alsh.experiments.training.pipeline import TrainingJob


def _variants(setup: StudySetup) -> dict[str, TrainingJob]:
    settings = setup.settings("schedules")
    return {
        name: setup.pipeline([*settings["overrides"], *own])
        for name, own in settings["variants"].items()
    }


def training_jobs(setup: StudySetup) -> list[TrainingJob]:
    return list(_variants(setup).values())


def measure(setup: StudySetup) -> dict[str, Any]:
    variants = {}
    for name, job in _variants(setup).items():
        run = job.train_replacement()
        record = run.read_record()
        curve = {key: record[key] for key in ("losses", "replacements")}
        history = {"epochs": len(record["epochs"]), "validation": record["epochs"][-1]["accuracy"]}
        variants[name] = score_run(job, run) | curve | history
    return {
        "settings": setup.settings("schedules"),
        "cell": [job.spec.name, job.cfg.data.name],
        "dense": score_run(job, job.train_baseline()),
        "variants": variants,
    }


def report(record: dict[str, Any], out: Output) -> None:
    settings, variants = record["settings"], record["variants"]
    note = (
        f"{named(*record['cell'])}; dense accuracy {record['dense']['accuracy']:.2f}%. One run each, "
        "with the thesis selector unless named, so a few points are within the noise."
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
    out.table(table)
    figure, axes = panels(-(-len(variants) // 2), 2, height=2.4)
    highest = max(loss for run in variants.values() for _, loss in run["losses"])
    for panel, (name, run) in zip(axes, variants.items(), strict=False):
        draw_losses(panel, {name: run})
        panel.set(title=literal(name), ylim=(0, highest))
    for spare in axes[len(variants) :]:
        spare.remove()
    out.figure("schedules", figure, "Training loss by schedule (triangles: a layer is replaced)")
