"""Table 5.5 and Figures 5.7 and 5.8: how patches spread over buckets, by activation function."""

from functools import partial
from typing import Any

import torch
from torch import Tensor

from alsh.experiments.evaluation import BATCH_SIZE, bucket_counts, evaluate
from alsh.experiments.models import ACTIVATIONS
from alsh.experiments.storage import remembered
from alsh.experiments.studies.setup import Setup
from alsh.experiments.training.pipeline import Pipeline
from alsh.experiments.training.saved import load_model
from alsh.nn.conv import ALSHConv2d
from alsh.nn.convert import alsh_layers


def training_jobs(setup: Setup) -> list[Pipeline]:
    settings = setup.settings("buckets")
    bundled = {"data__root": None} if settings["dataset"] == "digits" else {}
    return [
        setup.pipeline(
            settings["overrides"],
            model="mnistnet",
            data=settings["dataset"],
            selector="thesis",
            model__activation=activation,
            seed=setup.cfg.seed + trial,
            **bundled,
        )
        for trial in range(settings["trials"])
        for activation in ACTIVATIONS
    ]


def measure(setup: Setup) -> dict[str, Any]:
    trials = []
    for job in training_jobs(setup):
        counted = remembered(job.train_replacement().folder, "buckets", partial(_count, job))
        trial = job.cfg.seed - setup.cfg.seed + 1
        trials.append({"trial": trial, "activation": job.spec.activation, **counted})
    return {"settings": setup.settings("buckets"), "trials": trials}


def _count(job: Pipeline) -> dict[str, Any]:
    """Patches per table and bucket in a test batch, averaged over the test set."""
    model = load_model(job.replacement_run.model_path)[0]
    totals: dict[ALSHConv2d, Tensor] = {}

    def add(layer: ALSHConv2d, args: tuple[Tensor]) -> None:
        counts = bucket_counts(layer, args[0])
        assert counts is not None
        totals[layer] = totals.get(layer, torch.zeros(())) + counts

    for layer in alsh_layers(model).values():
        layer.register_forward_pre_hook(add)
    accuracy = evaluate(model, job.task.test).accuracy
    means = [total * BATCH_SIZE / len(job.task.test) for total in totals.values()]
    return {"accuracy": accuracy, "counts": [mean.round().long().tolist() for mean in means]}
