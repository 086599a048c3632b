"""`alsh train`: one dense model, and its retraining with replaced layers."""

from collections.abc import Sequence
from pathlib import Path

from alsh.experiments.config.composing import BUILT_IN, Source
from alsh.experiments.config.loading import load_config
from alsh.experiments.training import distributed
from alsh.experiments.training.estimate import print_estimate
from alsh.experiments.training.pipeline import TrainingJob
from alsh.experiments.training.tracking import report_to_sweep


def train(overrides: Sequence[str], baseline_only: bool, source: Source = BUILT_IN) -> None:
    job = TrainingJob(load_config(overrides, source))
    print_estimate([job], baseline_only)
    with report_to_sweep(job.wandb, Path(job.cfg.paths.runs)) as report:
        runs = [job.train_baseline(), *([] if baseline_only else [job.train_replacement()])]
        for run in runs if distributed.rank() == 0 else []:
            last = run.read_record()["epochs"][-1]
            print(f"{last['split']} accuracy {last['accuracy']:.2f}%: {run.model_path}")
            if run is runs[-1]:
                report({f"{last['split']}/accuracy": last["accuracy"]})
