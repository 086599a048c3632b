"""Runs studies: checks their settings, estimates the time, measures, and writes raw records."""

import platform
import re
import shlex
from collections.abc import Callable, Sequence
from importlib.metadata import PackageNotFoundError, version
from pathlib import Path
from types import ModuleType
from typing import Any

import torch

import alsh
from alsh.experiments.benchmark.timing import core_count
from alsh.experiments.catalog import CATALOG
from alsh.experiments.commit import current_commit
from alsh.experiments.config.composing import BUILT_IN, Source, is_for_hydra
from alsh.experiments.errors import UserError
from alsh.experiments.harness.setup import StudySetup
from alsh.experiments.harness.variants import folder_for
from alsh.experiments.reports.build import Context, build_report, record_path
from alsh.experiments.settings import plain, settings_checked
from alsh.experiments.storage import write_record
from alsh.experiments.training import distributed
from alsh.experiments.training.estimate import print_estimate
from alsh.experiments.training.tracking import Tracker, WandbSettings

_PATH_KEYS = re.compile(
    r"^(\+*(data\.root|paths\.\w+|wandb\.dir|model\.weights|studies\.[\w.]*(root|path)))=.*",
    re.DOTALL,
)


def reproduce(
    studies: list[str],
    overrides: Sequence[str],
    source: Source = BUILT_IN,
    train_all: Callable[[list[Any]], None] | None = None,
) -> None:
    """`train_all` may do the studies' training jobs beforehand, as on a cluster."""
    setup = StudySetup(overrides, source)
    setup.pipeline()  # checks the settings that all studies share
    if distributed.world_size() > 1:
        raise UserError("studies run in one process; under torchrun, use `alsh train`")
    modules = {study: CATALOG[study].load() for study in studies}
    jobs = [job for module in modules.values() for job in _jobs(module, setup)]
    (train_all or print_estimate)(jobs)
    results = Path(setup.cfg.paths.results)
    wandb = WandbSettings(**plain(setup.cfg.wandb)).with_defaults(job_type="study")
    printed, folders = [], {}
    for study, module in modules.items():
        print(f"Measuring {study}", flush=True)
        with settings_checked():
            record = module.measure(setup)
        context = _context(study, setup, module)
        folders[study] = folder = folder_for(results, study, context)
        write_record(record_path(folder, study), {"study": study, "context": context, **record})
        out = build_report(folder, study, folder, draw=True)
        with Tracker(wandb, Path(setup.cfg.paths.runs) / "studies", study, {**context}) as tracker:
            out.mirror(tracker)
        printed += out.tables
    for table in sorted(printed, key=lambda table: table.name):
        print(f"\n{table.markdown(with_context=False)}")
    for folder in dict.fromkeys(folders.values()):
        if folder != results:
            moved = ", ".join(study for study in studies if folders[study] == folder)
            print(f"These settings are not the profile's own, so {results} keeps its {moved}.")
        print(f"Tables and figures are in {folder}")


def _jobs(module: ModuleType, setup: StudySetup) -> list[Any]:
    return list(module.training_jobs(setup)) if hasattr(module, "training_jobs") else []


def _context(study: str, setup: StudySetup, module: ModuleType) -> Context:
    # Records get shared, so they name no path of the machine that made them.
    source, ours = setup.source, [o for o in setup.overrides if not is_for_hydra(o)]
    overrides = [_PATH_KEYS.sub(r"\1=PATH", override) for override in ours]
    overrides += [] if source.name == BUILT_IN.name else [f"--config-name={source.name}"]
    overrides += ["--config-path=PATH"] * bool(source.path)
    overrides += ["--config-dir=PATH"] * bool(source.extra)
    versions = {"alsh": alsh.__version__, "python": platform.python_version()}
    for package in ("torch", *getattr(module, "PACKAGES", ())):
        try:
            versions[package] = version(package)
        except PackageNotFoundError:
            continue
    device = distributed.pick_device(setup.cfg.device)
    accelerator = torch.cuda.get_device_name(device) if device.type == "cuda" else device.type
    hardware = f"{_processor()}, {core_count()} cores"
    return {
        "profile": setup.cfg.profile.name,
        "differences": setup.cfg.profile.differences,
        "hardware": hardware if device.type == "cpu" else f"{hardware}; training on {accelerator}",
        "versions": versions,
        "seed": setup.cfg.seed,
        "commit": current_commit(),
        "command": shlex.join(["alsh", "reproduce", study, *overrides]),
    }


def _processor() -> str:
    info = Path("/proc/cpuinfo")
    match = re.search(r"model name\s*:\s*(.+)", info.read_text()) if info.exists() else None
    name = match[1] if match else platform.processor() or platform.machine()
    return f"{name} ({torch.backends.cpu.get_cpu_capability()})"
