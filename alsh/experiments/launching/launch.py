"""Runs a command as a Hydra application: as one job, or as many through a launcher."""

import os
from collections.abc import Callable, Iterator, Sequence
from contextlib import chdir, contextmanager
from dataclasses import dataclass
from datetime import datetime
from functools import partial
from pathlib import Path
from typing import Any

from hydra._internal.callbacks import Callbacks
from hydra.core.hydra_config import HydraConfig
from hydra.core.plugins import Plugins
from hydra.types import HydraContext, RunMode
from omegaconf import DictConfig, OmegaConf, read_write

from alsh.experiments.config.composing import Source, compose, forced, is_open, quoted
from alsh.experiments.errors import UserError
from alsh.experiments.launching.application import hydra_app
from alsh.experiments.launching.cluster import surviving_lost_jobs
from alsh.experiments.launching.sweep_options import (
    configs_with_each_value,
    narrow_globs,
    outline,
    sweep_options,
)
from alsh.experiments.settings import plain
from alsh.experiments.storage import fingerprint
from alsh.experiments.training.tracking import one_offline_notice

Task = Callable[[list[str]], Any]  # takes one job's overrides


@contextmanager
def hydra_settings(overrides: Sequence[str], source: Source) -> Iterator[DictConfig]:
    """The `hydra` node. Meanwhile ${hydra:...} resolves, as it will inside a job."""
    cfg = outline(overrides, source)
    with read_write(cfg.hydra):
        cfg.hydra.runtime.output_dir = str(Path.cwd())
    outer = HydraConfig.instance().cfg
    HydraConfig.instance().set_config(cfg)
    try:
        yield cfg.hydra
    finally:
        HydraConfig.instance().cfg = outer


def run_once(task: Task, overrides: list[str], source: Source) -> None:
    """Runs have folders of their own, so Hydra makes one only if its job settings are changed."""
    with hydra_settings(overrides, source) as hydra:
        if not (hydra.job.chdir or hydra.job.env_set or hydra.callbacks or _moved(hydra, "run")):
            task(overrides)
            return
    with hydra_app(source) as app:
        app.run(source.name, as_job(task, overrides), for_hydra(overrides))


@dataclass(frozen=True)
class Multirun:
    """Every combination of the overrides' values, checked before any of them runs."""

    overrides: list[str]
    source: Source
    swept: list[str]  # the keys that have several values
    first: DictConfig
    folder: Path
    samples: Sequence[DictConfig] = ()  # jobs among which every value occurs

    @classmethod
    def checked(cls, overrides: Sequence[str], source: Source) -> "Multirun":
        overrides = narrow_globs(overrides, source)
        with hydra_settings(overrides, source) as hydra:
            params = hydra.sweeper.get("params")  # a config file may hold the sweep
            in_file = [f"{key}={value}" for key, value in (plain(params) if params else {}).items()]
            options = sweep_options([*in_file, *overrides], source)
            samples = configs_with_each_value(options, source)
            folder = sweep_folder(hydra, samples[0], "sweep")
        swept = [key for key, values in options.items() if len(values) > 1]
        overrides = [*overrides, f"hydra.sweep.dir={quoted(folder)}"]
        return cls(overrides, source, swept, samples[0], folder, samples)

    def run(self, task: Task) -> None:
        """Every job, through the launcher. Once all have ended, an error names any that was lost."""
        with hydra_app(self.source) as app, launcher_errors() as lost, one_offline_notice():
            app.multirun(self.source.name, as_job(task, self.overrides), for_hydra(self.overrides))
        if lost:
            raise UserError(f"{'; '.join(lost)}. The same command carries on with what is missing.")


def sweep_folder(hydra: DictConfig, cfg: DictConfig, kind: str) -> Path:
    if _moved(hydra, "sweep"):
        return Path(hydra.sweep.dir).absolute()
    now = datetime.now()
    name = f"{kind}-{now:%Y%m%d-%H%M%S}-{fingerprint([os.getpid(), str(now)])[:4]}"
    return Path(cfg.paths.runs).absolute() / name


def _moved(hydra: DictConfig, kind: str) -> bool:
    """Whether the user has chosen the folder of a `run` or a `sweep`."""
    ours, default = (OmegaConf.to_container(node[kind]) for node in (hydra, compose([]).hydra))
    return ours["dir"] != default["dir"]  # type: ignore[call-overload,index]


def for_hydra(overrides: Sequence[str]) -> list[str]:
    """Hydra first composes a sweep with its groups' defaults, which may lack a key such as keep.

    Our own checks have passed by then, so it is told to add such keys.
    """
    return [forced(override) if is_open(override) else override for override in overrides]


def as_job(task: Task, overrides: Sequence[str] = ()) -> Callable[[DictConfig], Any]:
    """The task gets the keys as they are spelled in `overrides`."""
    keys = [override.partition("=")[0] for override in overrides if is_open(override)]
    return partial(_job, task, Path.cwd(), {forced(key): key for key in keys})


def _job(task: Task, started_in: Path, spelled: dict[str, str], _: DictConfig) -> Any:
    given = HydraConfig.get().overrides
    parts = (override.partition("=") for override in given.task)
    own = [spelled.get(key, key) + equals + value for key, equals, value in parts]
    search_path = [override for override in given.hydra if "hydra.searchpath=" in override]
    with chdir(started_in):  # under hydra.job.chdir too, paths mean what the user typed
        return task([*own, *search_path])


@contextmanager
def launcher_errors() -> Iterator[list[str]]:
    """Yields the causes of lost jobs. submitit's other errors become the user's: no Slurm, say."""
    try:
        with surviving_lost_jobs() as lost:
            yield lost
    except RuntimeError as error:
        if not type(error).__module__.startswith("submitit") and "srun" not in str(error):
            raise
        raise UserError(f"the launcher failed: {error}") from error


def is_local(hydra: DictConfig) -> bool:
    """Whether jobs run one after another in this process."""
    return "Basic" in hydra.launcher._target_


@contextmanager
def launching(
    task: Task, overrides: Sequence[str], folder: Path, source: Source
) -> Iterator[Callable[[list[list[str]], int], list[Any]]]:
    """Yields a function that runs jobs through the launcher, and gives their results.

    It takes each job's further overrides, and the number of the first job.
    """
    with hydra_app(source) as app:
        overrides = [*overrides, f"hydra.sweep.dir={quoted(folder)}"]
        whole = app.compose_config(source.name, for_hydra(overrides), RunMode.MULTIRUN, True)
        context = HydraContext(app.config_loader, Callbacks(whole))
        launcher = Plugins.instance().instantiate_launcher(
            hydra_context=context, task_function=as_job(task, overrides), config=whole
        )

        def launch(jobs: list[list[str]], first: int) -> list[Any]:
            with launcher_errors():
                shared = whole.hydra.overrides.task
                results = launcher.launch([[*shared, *for_hydra(job)] for job in jobs], first)
            return [result.return_value for result in results]

        yield launch
