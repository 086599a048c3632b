"""Sweeps whose jobs share the dense baseline, and are ranked on validation data."""

import os
import sys
import traceback
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any
from uuid import uuid4

from hydra.core.hydra_config import HydraConfig
from omegaconf import DictConfig

from alsh.experiments.benchmark.trained import BACKENDS, score_model, time_models
from alsh.experiments.config.composing import BUILT_IN, Source, by_key
from alsh.experiments.config.loading import load_config
from alsh.experiments.errors import UserError
from alsh.experiments.launching.launch import Multirun, Task
from alsh.experiments.reports.sweep import Job, report_sweep
from alsh.experiments.storage import read_record, remembered, write_record
from alsh.experiments.training.estimate import print_estimate
from alsh.experiments.training.pipeline import TrainingJob
from alsh.experiments.training.saved import load_model


def sweep(overrides: Sequence[str], source: Source = BUILT_IN) -> None:
    jobs = Multirun.checked(overrides, source)
    if not jobs.swept:
        raise UserError("nothing to sweep; give a key several values, as in selector.bits=4,5,6")
    run_ranked(jobs)


def run_ranked(jobs: Multirun, baseline_only: bool = False) -> None:
    with ranking(jobs.first, jobs.folder, jobs.swept, jobs.source, baseline_only) as task:
        jobs.run(task)


@contextmanager
def ranking(
    cfg: DictConfig, folder: Path, keys: list[str], source: Source, baseline_only: bool = False
) -> Iterator[Task]:
    """Yields the task for a launcher. However that ends, ranks the jobs that got a record."""
    if not cfg.data.validation:
        raise UserError("jobs are ranked on validation data; set data.validation=0.04")
    name = uuid4().hex  # hydra.sweep.dir may hold the jobs of an earlier sweep
    try:
        yield partial(_run_job, name, keys, source, baseline_only)
    finally:
        records: list[Any] = [read_record(path) for path in sorted(folder.rglob("job.json"))]
        jobs = [job for job in records if job.get("sweep") == name]
        if jobs:
            print(f"\n{report_sweep(jobs, folder).markdown()}\nThe table and plot are in {folder}")
    if all("error" in job for job in jobs):
        raise UserError("every job failed")


def _run_job(
    name: str, keys: list[str], source: Source, baseline_only: bool, overrides: list[str]
) -> float | None:
    """After a requeue, the same overrides lead to the same run, which resumes."""
    folder, given = Path(HydraConfig.get().runtime.output_dir), by_key(overrides)
    record: Job = {"sweep": name, "settings": {key: given[key] for key in keys}}
    try:
        write_record(folder / "job.json", {**record, "error": "did not finish"})
        job = TrainingJob(load_config(overrides, source))
        run = job.baseline_run if baseline_only else job.replacement_run
        record["run"], record["run_folder"] = run.name, os.path.relpath(run.folder, folder)
        write_record(folder / "job.json", {**record, "error": "did not finish"})
        print_estimate([job], baseline_only)
        (job.train_baseline if baseline_only else job.train_replacement)()
        model, held_out = load_model(run.model_path)[0], job.task.validation
        record |= remembered(
            run.folder, "validation", partial(score_model, model, held_out, job.device)
        )
        rounds = {64: job.cfg.studies.trained_timing.batches}
        timed = time_models(job.dense_model(), {"job": model}, held_out, rounds, BACKENDS[-1:])
        record["dense_accuracy"] = job.baseline_run.read_record()["epochs"][-1]["accuracy"]
        record["seconds"] = timed["64"][f"job/{BACKENDS[-1]}"]
        record["dense_seconds"] = timed["64"]["pytorch"]
    except Exception as error:  # one failed job must not cost the others
        if not isinstance(error, UserError):
            traceback.print_exc()
        print(f"Job {record['settings']} failed: {error}", file=sys.stderr)
        record["error"] = str(error) or type(error).__name__
    write_record(folder / "job.json", {**record})
    return None if "error" in record else record["accuracy"]
