"""Scores of stored runs, and controls that get the MACs of another method."""

from bisect import bisect_left
from collections.abc import Callable
from typing import Any

import numpy as np

import alsh
from alsh.experiments.benchmark.trained import Score, score_model
from alsh.experiments.storage import remembered
from alsh.experiments.training.pipeline import TrainingJob
from alsh.experiments.training.runs import Run
from alsh.experiments.training.schedule import apply_layers

_LEAST_SHARE = 0.001  # a keep must be above 0
_KEEP_STEP = 0.002


def score_run(job: TrainingJob, run: Run) -> Score:
    """On the test images. It is worked out once, and kept in the run's folder."""
    return remembered(
        run.folder,
        "test",
        lambda: score_model(job.load(run), job.task.test, job.device, alone=True),
    )


def control_job(
    job_for: Callable[[str, Any], TrainingJob], hashed: Score, selector: str = "fixed"
) -> TrainingJob:
    """A control with the shares that `hashed` ran, raised until it has the hashing's MACs too."""
    shares = [max(share, _LEAST_SHARE) for share in hashed["kept"]]
    return job_for(selector, matching_keep(job_for, shares, hashed["macs"]))


def matching_keep(job_for: Callable[[str, Any], TrainingJob], keep: Any, macs: float) -> Any:
    """The lowest keep, raised alike in all layers, at which a fixed set costs `macs` or more."""

    def raised(steps: int) -> Any:
        return np.minimum(1, np.array(keep, float) + steps * _KEEP_STEP).round(3).tolist()

    job = job_for("l1", raised(0))
    model, example = job.dense_model(), next(job.task.test.batches(1))[0]

    def cost(steps: int) -> float:
        shares = np.broadcast_to(raised(steps), len(job.layers))[::-1].tolist()
        layers = {n: {"name": "l1", "keep": s} for n, s in zip(job.layers, shares, strict=True)}
        apply_layers(model, layers, job.cfg.seed)
        return alsh.summary(model.eval(), example, "torch").macs

    return raised(bisect_left(range(round(1 / _KEEP_STEP)), macs, key=cost))
