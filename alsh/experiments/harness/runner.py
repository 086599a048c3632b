"""Runs studies: checks their settings, estimates the time, measures, and writes raw records."""

from collections.abc import Callable, Sequence
from pathlib import Path
from types import ModuleType
from typing import Any

from alsh.experiments.catalog import CATALOG
from alsh.experiments.config.composing import BUILT_IN, Source
from alsh.experiments.config.usage import Usage
from alsh.experiments.errors import UserError
from alsh.experiments.harness.context import context_of
from alsh.experiments.harness.setup import StudySetup
from alsh.experiments.harness.variants import folder_for, store
from alsh.experiments.own_code import trusting
from alsh.experiments.reports.build import Context, build_report
from alsh.experiments.reports.claims import claims_text
from alsh.experiments.reports.tables import Table, listed
from alsh.experiments.settings import plain, settings_checked
from alsh.experiments.storage import fingerprint
from alsh.experiments.training import distributed
from alsh.experiments.training.estimate import print_estimate
from alsh.experiments.training.tracking import Tracker, WandbSettings, one_offline_notice


def reproduce(
    studies: list[str],
    overrides: Sequence[str],
    source: Source = BUILT_IN,
    train_all: Callable[[list[Any]], None] | None = None,
) -> None:
    """`train_all` may do the studies' training jobs beforehand, as on a cluster."""
    shared = StudySetup(overrides, source)
    cfg = shared.pipeline().cfg  # checks the settings that all share
    if distributed.world_size() > 1:
        raise UserError("studies run in one process; under torchrun, use `alsh train`")
    modules = {study: CATALOG[study].load() for study in studies}
    setups = {study: StudySetup(overrides, source) for study in studies}
    with settings_checked():
        jobs = [job for study in studies for job in _jobs(modules[study], setups[study])]
    # A study that does not list its jobs shows what it uses only by running.
    if all(hasattr(module, "training_jobs") for module in modules.values()):
        _joint_usage(overrides, setups).refuse(listed(studies))
    (train_all or print_estimate)(jobs)
    del jobs
    results = Path(cfg.paths.results)
    wandb = WandbSettings(**plain(cfg.wandb)).with_defaults(job_type="study")
    printed, folders = [], {}
    with one_offline_notice():
        for study, module in modules.items():
            print(f"Measuring {study}", flush=True)
            folders[study], context = _measure(study, module, setups[study], results)
            out = build_report(folders[study], study, folders[study], draw=True)
            with Tracker(wandb, Path(cfg.paths.runs) / "studies", study, {**context}) as tracker:
                out.mirror(tracker)
            printed += out.tables
    _joint_usage(overrides, setups).check(listed(studies))
    _print_results(printed, folders, shared)


def _jobs(module: ModuleType, setup: StudySetup) -> list[Any]:
    return list(module.training_jobs(setup)) if hasattr(module, "training_jobs") else []


def _joint_usage(overrides: Sequence[str], setups: dict[str, StudySetup]) -> Usage:
    usage = Usage(overrides)
    for setup in setups.values():
        usage.join(setup.usage)
    return usage


def _measure(
    study: str, module: ModuleType, setup: StudySetup, results: Path
) -> tuple[Path, Context]:
    """Stores the study's record, and returns its folder."""
    with settings_checked(), trusting(setup.sources.targets):
        record = module.measure(setup)
    if hasattr(module, "runs_of"):  # its cells were stored as they ended
        return Path(record["folder"]), context_of(study, setup, adds_up=True)
    context, runs = context_of(study, setup), setup.sources.finished_runs()
    context["inputs"] = fingerprint(sorted([*setup.sources.digests, *(run.name for run in runs)]))
    commits = [*(commit for run in runs for commit in run.commits()), *setup.sources.commits]
    if set(commits) - {context["commit"]}:
        context["trained_at"] = list(dict.fromkeys(commits))
    folder = folder_for(results, study, context)
    store(folder, study, {"study": study, "context": context, **record})
    return folder, context


def _print_results(tables: list[Table], folders: dict[str, Path], setup: StudySetup) -> None:
    """A paper's numbered tables come first, in its order."""
    numbered = sorted((t for t in tables if t.name.startswith("table-")), key=lambda t: t.name)
    for table in [*numbered, *(table for table in tables if table not in numbered)]:
        print(f"\n{table.markdown(with_context=False)}")
    if "selector" not in setup.named and (claims := claims_text(tables, setup.cfg.profile.name)):
        print(claims)
    results = Path(setup.cfg.paths.results)
    for folder in dict.fromkeys(folders.values()):
        if folder != results:
            moved = ", ".join(study for study in folders if folders[study] == folder)
            print(f"These settings are not the profile's own, so {results} keeps its {moved}.")
        print(f"Tables and figures are in {folder}")
