"""`alsh train`: one dense model, and its retraining with replaced layers."""

from collections.abc import Sequence
from pathlib import Path

from alsh.experiments.config.composing import BUILT_IN, Source
from alsh.experiments.config.loading import load_config
from alsh.experiments.config.usage import check_training
from alsh.experiments.evaluation import on_images
from alsh.experiments.launching.results import measure_run, summary_of
from alsh.experiments.training import distributed
from alsh.experiments.training.estimate import print_estimate
from alsh.experiments.training.pipeline import TrainingJob
from alsh.experiments.training.tracking import one_offline_notice, report_to_sweep


@one_offline_notice()
def train(overrides: Sequence[str], baseline_only: bool, source: Source = BUILT_IN) -> None:
    job = TrainingJob(load_config(overrides, source))
    check_training(overrides, [job.cfg], "train", baseline_only)
    print_estimate([job], baseline_only)
    with report_to_sweep(job.wandb, Path(job.cfg.paths.runs)) as report:
        phases = [(job.baseline_run, job.train_baseline)]
        phases += [] if baseline_only else [(job.replacement_run, job.train_replacement)]
        for run, fit in phases:
            with job.tracking(run) as tracker:
                fit()
                if tracker.has_started:
                    tracker.summarize(summary_of(measure_run(job, run, "test"), "test"))
        for run, _ in phases if distributed.rank() == 0 else []:
            last = run.read_record()["epochs"][-1]
            score = f"{last['accuracy']:.2f}%{on_images(last.get('images'))}"
            print(f"{last['split']} accuracy {score}: {run.model_path}")
            report({f"{last['split']}/accuracy": last["accuracy"]})
