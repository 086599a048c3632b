"""How long training will take, from a few timed steps of each dense model, augmentation included."""

import time
from collections.abc import Sequence

import numpy as np
import torch
from tqdm import tqdm

from alsh.experiments.models import ModelSpec, build_model
from alsh.experiments.training import distributed
from alsh.experiments.training.pipeline import TrainingJob

_FEW, _MANY = 2, 16  # images


def print_estimate(jobs: Sequence[TrainingJob], baseline_only: bool = False) -> None:
    pending = {}
    for job in jobs:
        phases = [(job.baseline_run, job.baseline_recipe, job.baseline_plan)]
        phases += [] if baseline_only else [(job.replacement_run, job.retrain_recipe, job.plan)]
        for run, recipe, plan in phases:
            if not run.is_finished():
                images = min(len(job.task.train), recipe.epoch_images or len(job.task.train))
                pending[run.name] = job, images * plan.expected_epochs({"replacements": []})
    if not pending or distributed.rank() != 0:
        return
    rates: dict[ModelSpec, float] = {}
    for job, _ in pending.values():
        rates[job.spec] = rates.get(job.spec) or _seconds_per_image(job)
    seconds = sum(rates[job.spec] * images for job, images in pending.values())
    clock = tqdm.format_interval(seconds / distributed.world_size())
    print(
        f"{len(pending)} unfinished runs; estimated training time {clock} from the start",
        flush=True,
    )


def _seconds_per_image(job: TrainingJob) -> float:
    spec, device, batch_size = job.spec, job.device, job.baseline_recipe.batch_size
    model = build_model(spec, job.task.classes).to(device, memory_format=torch.channels_last)  # type: ignore[call-overload]

    def step(size: int) -> float:
        for _ in range(2):  # the first step warms up
            start = time.perf_counter()
            x, _ = job.task.train.take(np.arange(size) % len(job.task.train), True, device)
            job.baseline_recipe.network(model, device)(x).sum().backward()
            next(model.parameters()).grad.cpu()  # waits for the device
            model.zero_grad()
        return time.perf_counter() - start

    if spec.size != 224 or device.type != "cpu" or batch_size <= _MANY:
        return step(batch_size) / batch_size
    # A whole batch takes long, and in a small one the classifier's fixed cost is most of the time.
    few, many = step(_FEW), step(_MANY)
    per_image = max(many - few, 0) / (_MANY - _FEW)
    return (many + per_image * (batch_size - _MANY)) / batch_size
