"""The thesis's proposed schedules against the constant gap, with controls for the rule itself."""

from typing import Any

from alsh.experiments.studies.replacement import scored
from alsh.experiments.studies.setup import Setup
from alsh.experiments.training.pipeline import Pipeline


def _variants(setup: Setup) -> dict[str, Pipeline]:
    settings = setup.settings("schedules")
    return {
        name: setup.pipeline([*settings["overrides"], *own])
        for name, own in settings["variants"].items()
    }


def training_jobs(setup: Setup) -> list[Pipeline]:
    return list(_variants(setup).values())


def measure(setup: Setup) -> dict[str, Any]:
    variants = {}
    for name, job in _variants(setup).items():
        run = job.train_replacement()
        record = run.read_record()
        curve = {key: record[key] for key in ("losses", "replacements")}
        history = {"epochs": len(record["epochs"]), "validation": record["epochs"][-1]["accuracy"]}
        variants[name] = scored(job, run) | curve | history
    return {
        "settings": setup.settings("schedules"),
        "cell": [job.spec.name, job.cfg.data.name],
        "dense": scored(job, job.train_baseline()),
        "variants": variants,
    }
