"""How a record was made: the command, the machine and the versions."""

import platform
import re
import shlex
from importlib.metadata import PackageNotFoundError, version

import alsh
from alsh.experiments.catalog import CATALOG
from alsh.experiments.commit import current_commit
from alsh.experiments.config.composing import BUILT_IN, is_for_hydra, key_of
from alsh.experiments.harness.setup import StudySetup
from alsh.experiments.harness.variants import changes
from alsh.experiments.machine import hardware
from alsh.experiments.reports.build import Context
from alsh.experiments.training import distributed

_PATH_KEYS = re.compile(
    r"^(\+*(data\.root|paths\.\w+|wandb\.dir|model\.weights|studies\.[\w.]*(root|path)))=.*",
    re.DOTALL,
)


def context_of(study: str, setup: StudySetup, adds_up: bool = False) -> Context:
    """Its command has only the overrides that the study used."""
    source, unused = setup.source, set(map(key_of, setup.usage.unused))
    ours = [o for o in setup.overrides if not is_for_hydra(o) and key_of(o) not in unused]
    ours = [
        o for o in ours if not key_of(o).startswith("studies.cells.")
    ]  # a part of the same work
    # Records get shared, so they name no path of the machine that made them.
    overrides = [_PATH_KEYS.sub(r"\1=PATH", override) for override in ours]
    overrides += [] if source.name == BUILT_IN.name else [f"--config-name={source.name}"]
    overrides += ["--config-path=PATH"] * bool(source.path)
    overrides += ["--config-dir=PATH"] * bool(source.extra)
    versions = {"alsh": alsh.__version__, "python": platform.python_version()}
    for package in ("torch", *getattr(CATALOG[study].load(), "PACKAGES", ())):
        try:
            versions[package] = version(package)
        except PackageNotFoundError:
            continue
    context: Context = {
        "profile": setup.cfg.profile.name,
        "differences": setup.cfg.profile.differences,
        "hardware": hardware(distributed.pick_device(setup.cfg.device)),
        "versions": versions,
        "seed": setup.cfg.seed,
        "commit": current_commit(),
        "command": shlex.join(["alsh", "reproduce", study, *overrides]),
    }
    changed = [f"{key}={value}" for key, value in changes(context).items()]
    if changed and not adds_up:  # its cells have commands of their own
        context["differences"] += f" That is before these overrides: {shlex.join(changed)}"
    return context
