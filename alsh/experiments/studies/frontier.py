"""Accuracy against arithmetic and time for every selector, and for physical pruning."""

import math
from itertools import product
from typing import Any

from tqdm import tqdm

from alsh.experiments.studies.pruning import PHYSICAL, pruned_model, scored_method, selector_for
from alsh.experiments.studies.replacement import scored
from alsh.experiments.studies.setup import Setup
from alsh.experiments.studies.trained import time_models
from alsh.experiments.training.pipeline import Pipeline

PACKAGES = ("torch-pruning",)


def _job(setup: Setup, seed: int, method: str, keep: float, retrained: bool) -> Pipeline:
    settings = setup.settings("frontier")
    tuned = settings["tuned"].get(method, []) if retrained else []
    # `thesis` has no budget. With even buckets, this many probes would keep that share.
    probes = max(1, math.ceil(32 * (1 - (1 - keep) ** (1 / 3))))
    return setup.pipeline(
        [*settings["overrides"], *tuned],
        model="vgg11",
        selector=selector_for(method),
        selector__keep=keep,
        selector__probes=probes,
        seed=setup.cfg.seed + seed,
        schedule__gap=0,
    )


def training_jobs(setup: Setup) -> list[Pipeline]:
    settings = setup.settings("frontier")
    cells = product(range(settings["seeds"]), settings["methods"], settings["keep"])
    return [
        _job(setup, seed, method, keep, True) for seed, method, keep in cells if method != PHYSICAL
    ]


def measure(setup: Setup) -> dict[str, Any]:
    settings = setup.settings("frontier")
    points, dense = [], []
    cells = list(product(settings["methods"], settings["keep"], (False, True)))
    for seed in range(settings["seeds"]):
        for method, keep, retrained in tqdm(cells, f"seed {seed}", unit="model", disable=None):
            job = _job(setup, seed, method, keep, retrained)
            labels = {"method": method, "keep": keep, "retrained": retrained, "seed": seed}
            points.append(labels | scored_method(job, method, retrained))
        dense.append(scored(job, job.train_baseline()))
    first = _job(setup, 0, *cells[0])
    models = {
        f"{method} {keep} {retrained}": pruned_model(
            _job(setup, 0, method, keep, retrained), method, retrained
        )
        for method, keep, retrained in cells
    }
    seconds = time_models(
        first.dense_model(), models, first.task.test, {64: settings["timed_batches"]}
    )
    return {
        "settings": settings | {"dataset": first.cfg.data.name},
        "dense": dense,
        "points": points,
        "seconds": seconds["64"],
    }
