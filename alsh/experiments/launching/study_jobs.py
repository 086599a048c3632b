"""Sends the studies' training runs through Hydra's launcher, each as a job of its own."""

from collections.abc import Sequence
from functools import partial
from typing import Any

from hydra.core.hydra_config import HydraConfig
from omegaconf import OmegaConf

from alsh.experiments.config.composing import Source, is_for_hydra
from alsh.experiments.errors import UserError
from alsh.experiments.harness.runner import reproduce
from alsh.experiments.launching.launch import hydra_settings, is_local, launching, sweep_folder
from alsh.experiments.settings import plain
from alsh.experiments.training.pipeline import TrainingJob


def reproduce_with_launcher(studies: list[str], source: Source, overrides: Sequence[str]) -> None:
    """The measuring that follows the training stays in this process."""
    with hydra_settings(overrides, source) as hydra:
        local = is_local(hydra)
    reproduce(studies, overrides, source, None if local else partial(_train_all, overrides, source))


def _train_all(overrides: Sequence[str], source: Source, jobs: list[TrainingJob]) -> None:
    """The baselines go first, so that no job holds a GPU while it waits for one."""
    baselines = {job.baseline_run.name: job for job in jobs if not job.baseline_run.is_finished()}
    others = {
        job.replacement_run.name: job for job in jobs if not job.replacement_run.is_finished()
    }
    if not (pending := baselines | others):
        return
    work = [(plain(job.cfg), name in baselines) for name, job in pending.items()]
    with hydra_settings(overrides, source) as hydra:
        folder = sweep_folder(hydra, jobs[0].cfg, "studies")
    own = [override for override in overrides if is_for_hydra(override)]
    with launching(partial(_train_one, work), own, folder, source) as launch:
        for first, names in ((0, list(baselines)), (len(baselines), list(others))):
            print(f"Launching {len(names)} training jobs; their logs go to {folder}", flush=True)
            finished = launch([[] for _ in names], first) if names else []
            if lost := [name for name, done in zip(names, finished, strict=True) if not done]:
                raise UserError(f"{', '.join(lost)} did not finish. The same command carries on.")


def _train_one(work: list[tuple[Any, bool]], _: list[str]) -> bool:
    config, is_baseline = work[HydraConfig.get().job.num]
    job = TrainingJob(OmegaConf.create(config))
    return (job.train_baseline if is_baseline else job.train_replacement)().is_finished()
