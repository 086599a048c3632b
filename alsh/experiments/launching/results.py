"""The accuracy, arithmetic and speed of a finished run, for its W&B summary and a sweep's table."""

from functools import partial
from typing import Any

from alsh.experiments.benchmark.trained import BACKENDS, score_model, time_models
from alsh.experiments.reports.output import speed_up
from alsh.experiments.storage import remembered
from alsh.experiments.training.pipeline import TrainingJob
from alsh.experiments.training.runs import Run


def measure_run(job: TrainingJob, run: Run, split: str) -> dict[str, Any]:
    """Its scores on "validation" or "test", and its seconds beside the dense model's in PyTorch."""
    model, examples = job.load(run), getattr(job.task, split)
    key = {"validation": "validation", "test": "test at batch 64"}[split]
    scores = remembered(run.folder, key, partial(score_model, model, examples, job.device))
    rounds = {64: job.cfg.studies.trained_timing.batches}
    seconds = time_models(job.dense_model(), {"job": model}, examples, rounds, BACKENDS[-1:])["64"]
    timed = {"seconds": seconds[f"job/{BACKENDS[-1]}"], "dense_seconds": seconds["pytorch"]}
    return {**scores, **timed, "images": len(examples)}


def summary_of(results: dict[str, Any], split: str) -> dict[str, float]:
    """Under W&B's names for them."""
    return {
        f"{split}/accuracy": results["accuracy"],
        f"{split}/images": results["images"],
        "cost/macs": results["macs"],
        "cost/speed_up": speed_up(results["dense_seconds"], results["seconds"]),
    }
