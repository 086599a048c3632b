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

from alsh.experiments.config.composing import BUILT_IN, Source, key_of
from alsh.experiments.config.loading import load_config
from alsh.experiments.config.usage import check_training
from alsh.experiments.errors import UserError
from alsh.experiments.launching.launch import Multirun, Task
from alsh.experiments.launching.results import measure_run, summary_of
from alsh.experiments.reports.sweep import Job, sweep_output
from alsh.experiments.settings import plain
from alsh.experiments.storage import read_record, write_record
from alsh.experiments.training.estimate import print_estimate
from alsh.experiments.training.pipeline import TrainingJob
from alsh.experiments.training.tracking import Tracker, WandbSettings, one_offline_notice


def sweep(overrides: Sequence[str], source: Source = BUILT_IN) -> None:
    jobs = Multirun.checked(overrides, source)
    if not jobs.swept:
        raise UserError("nothing to sweep; give a key several values, as in selector.bits=4,5,6")
    run_ranked(jobs)


@one_offline_notice()
def run_ranked(jobs: Multirun, baseline_only: bool = False) -> None:
    check_training(jobs.overrides, jobs.samples, "sweep", baseline_only, jobs.swept)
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
        yield partial(_run_job, name, folder.name, keys, source, baseline_only)
    finally:
        records: list[Any] = [read_record(path) for path in sorted(folder.rglob("job.json"))]
        jobs = [job for job in records if job.get("sweep") == name]
        if jobs:
            out = sweep_output(jobs, folder)
            print("", *(table.markdown() for table in out.tables), sep="\n")
            print(f"The tables and the plot are in {folder}")
            wandb = WandbSettings(**plain(cfg.wandb))
            wandb = wandb.with_defaults(group=folder.name, job_type="ranking")
            with Tracker(wandb, folder, f"{folder.name}-ranking", {"swept": keys}) as tracker:
                out.mirror(tracker)
    if all("error" in job for job in jobs):
        raise UserError("every job failed")


def _run_job(
    name: str,
    group: str,
    keys: list[str],
    source: Source,
    baseline_only: bool,
    overrides: list[str],
) -> float | None:
    """After a requeue, the same overrides lead to the same run, which resumes."""
    folder = Path(HydraConfig.get().runtime.output_dir)
    given = {key_of(override): override.partition("=")[2] for override in overrides}
    record: Job = {"sweep": name, "settings": {key: given[key] for key in map(key_of, keys)}}
    try:
        write_record(folder / "job.json", {**record, "error": "did not finish"})
        cfg = load_config(overrides, source)
        record["seed"] = cfg.seed
        job = TrainingJob(cfg)
        run = job.baseline_run if baseline_only else job.replacement_run
        record["run"], record["run_folder"] = run.name, os.path.relpath(run.folder, folder)
        write_record(folder / "job.json", {**record, "error": "did not finish"})
        print_estimate([job], baseline_only)
        job.wandb = job.wandb.with_defaults(group=group)
        with job.tracking(run) as tracker:
            (job.train_baseline if baseline_only else job.train_replacement)()
            results: Any = measure_run(job, run, "validation")
            tracker.summarize(summary_of(results, "validation"))
        record |= results
        record["dense_run"] = job.baseline_run.name
        record["dense_accuracy"] = job.baseline_run.read_record()["epochs"][-1]["accuracy"]
    except Exception as error:  # one failed job must not cost the others
        if not isinstance(error, UserError):
            traceback.print_exc()
        print(f"Job {record['settings']} failed: {error}", file=sys.stderr)
        record["error"] = str(error) or type(error).__name__
    write_record(folder / "job.json", {**record})
    return None if "error" in record else record["accuracy"]
