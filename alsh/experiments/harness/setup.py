"""A study's view of the config: the user's overrides, applied to each cell that it runs."""

import re
from collections.abc import Callable, Sequence
from copy import copy
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import yaml
from omegaconf import OmegaConf

from alsh.experiments.config.composing import (
    BUILT_IN,
    GROUPS,
    Source,
    by_key,
    compose,
    is_open,
    key_of,
    keys_by_option,
)
from alsh.experiments.config.loading import load_config
from alsh.experiments.config.mistakes import explained
from alsh.experiments.config.targets import takes, target_of
from alsh.experiments.config.usage import TRAINING, Usage
from alsh.experiments.data.images import ImageSet
from alsh.experiments.data.load import DEFAULT_ROOT, load_images
from alsh.experiments.data.sources import file_entry
from alsh.experiments.errors import UserError, did_you_mean, nearest
from alsh.experiments.own_code import TARGET, code_digests, targets_in
from alsh.experiments.settings import plain
from alsh.experiments.storage import fingerprint, remembered_record
from alsh.experiments.training.pipeline import TrainingJob
from alsh.experiments.training.runs import Run


@dataclass
class Sources:
    """What a study's results come from, as it has asked for them so far."""

    runs: list[dict[str, Run]] = field(default_factory=list)  # each job's, which fill in later
    commits: list[str | None] = field(default_factory=list)  # that made its remembered cells
    targets: set[str] = field(default_factory=set)
    digests: set[str] = field(default_factory=set)  # of settings, data and a user's code

    def finished_runs(self) -> list[Run]:
        found = {name: run for runs in self.runs for name, run in runs.items()}
        return [run for run in found.values() if run.is_finished()]


class StudySetup:
    """Gives a study its settings, its data and its training jobs, with the user's overrides."""

    def __init__(self, overrides: Sequence[str], source: Source = BUILT_IN) -> None:
        self.overrides, self.source = list(overrides), source
        self.usage, self.sources = Usage(overrides), Sources()
        self._parts: tuple[str, ...] = (*TRAINING, "calibration", "studies.trained_timing")
        self._chosen = self._groups(self.overrides)
        self.named = self._named()
        self._check_open_keys()
        self.cfg = self._composed((), {})[0]

    def _groups(self, overrides: Sequence[str]) -> Any:
        """The config with the options that the overrides choose, and none of their values."""
        groups = [o for o in overrides if key_of(o) in GROUPS or key_of(o).endswith(f".{TARGET}")]
        with explained(groups, self.source):
            return compose(groups, self.source)

    def _named(self) -> dict[str, str]:
        """The options that the user chose, on the command line or in an experiment file."""
        given = {key: value for key, value in by_key(self.overrides).items() if key in GROUPS}
        if "experiment" not in given:
            return given
        plain_choices = self._groups([o for o in self.overrides if key_of(o) != "experiment"])
        before, after = (cfg.hydra.runtime.choices for cfg in (plain_choices, self._chosen))
        return {g: after[g] for g in GROUPS if after.get(g) != before.get(g)} | given

    def _check_open_keys(self) -> None:
        for key in by_key(self.overrides):
            if is_open(key) and not key.startswith("+") and not takes(self._chosen, key):
                group, name, *_ = key.split(".")
                valid = sorted(set().union(*keys_by_option(group, self.source).values()))
                if name not in valid:
                    hint = did_you_mean(key, (f"{group}.{v}" for v in nearest(name, valid)))
                    raise UserError(
                        f"unknown config key {key!r}.{hint} Valid here: {', '.join(valid)}"
                    )

    def only(self, *parts: str) -> "StudySetup":
        """The same, for a study that takes only these parts of the configs that it composes."""
        view = copy(self)
        view._parts = parts
        return view

    def settings(self, study: str) -> Any:
        key = study.replace("-", "_")
        written = str(OmegaConf.to_container(self.cfg.studies[key]))
        self.usage.use(f"studies.{key}", *re.findall(r"\$\{([\w.]+)\}", written))
        settings = plain(self.cfg.studies[key])
        self.sources.digests.add(fingerprint(settings))
        return settings

    def remembered(self, key: Any, work: Callable[[], Any]) -> Any:
        """For a study's own cells, so that it resumes. `key` must hold settings and data digest."""
        folder = Path(self.cfg.paths.runs) / "studies"
        record = remembered_record(folder, [self.cfg.seed, key], work)
        self.sources.commits.append(record.get("commit"))
        self.sources.digests.add(fingerprint(key))
        return record["value"]

    def images(self, name: str, size: int) -> ImageSet:
        if name == self.named.get("data"):
            self.usage.use_choice("data")
        root = None if name == "digits" else self.cfg.data.root  # the digits are bundled
        images = load_images(name, root, size, self.cfg.data.download)
        self.sources.digests.add(images.digest)
        return images

    def data_file(self, *names: str) -> Path | None:
        """A file with one of these names, compressed or not, under the data folder."""
        root = Path(self.cfg.data.root or DEFAULT_ROOT).expanduser()
        wanted = [name.lower() for name in names]
        files = sorted(root.rglob("*")) if root.is_dir() else [root]
        return next(
            (path for path in files if file_entry(path).name in wanted and path.is_file()), None
        )

    def each(self, group: str, configured: list[str]) -> list[str]:
        """What a study goes through, unless the user named one model, data set or selector.

        A selector of the user's own gets the thesis's beside it.
        """
        if group not in self.named:
            return configured
        self.usage.use_choice(group)
        beside = ["thesis"] * (group == "selector" and bool(target_of(self._chosen, group)))
        return list(dict.fromkeys([*beside, self.named[group]]))

    def cells(self) -> list[tuple[str, str]]:
        datasets, models = (
            self.each(group, [] if group in self.named else self.settings(key))
            for group, key in (("data", "datasets"), ("model", "models"))
        )
        return [(dataset, model) for dataset in datasets for model in models]

    def compose(self, defaults: Sequence[str] = (), **fixed: Any) -> Any:
        """The user's overrides win over `defaults`, and lose to `fixed` (with __ for a dot).

        A model's or selector's setting applies only where that model or selector has it.
        """
        cfg, lost = self._composed(defaults, fixed)
        self.usage.see(cfg, self._parts, lost)
        own = [plain(cfg[group]) for group in ("model", "selector") if group in self._parts]
        self.sources.targets |= targets_in(own)
        self.sources.digests.add(fingerprint([own, code_digests(own)]))
        return cfg

    def _composed(
        self, defaults: Sequence[str], fixed: dict[str, Any]
    ) -> tuple[Any, dict[str, str]]:
        """With the reason for each override that is not in it."""
        forced = {key.replace("__", "."): _as_override(value) for key, value in fixed.items()}
        merged = {key_of(o): o for o in (*defaults, *self.overrides)}
        lost = {
            key: f"this study sets {key}={value}"
            for key, value in forced.items()
            if key in merged and not _is_same(merged[key].partition("=")[2], value)
        }
        for key, value in forced.items():
            merged.pop(key, None)  # so that it comes last
            merged[key] = f"{key}={value}"
        chosen = self._groups(list(merged.values()))
        for key, override in list(merged.items()):
            group = key.partition(".")[0]
            if not is_open(override) or takes(chosen, key):
                continue
            # A key with a plus is added, unless it is one that only the user's option takes.
            if not override.startswith("+") or takes(self._chosen, key):
                name = OmegaConf.select(chosen, f"{group}.name")
                lost[key] = f"the {group} here, {name}, has no such setting"
                del merged[key]
        return load_config(list(merged.values()), self.source), lost

    def pipeline(self, defaults: Sequence[str] = (), **fixed: Any) -> TrainingJob:
        job = TrainingJob(self.compose(defaults, **fixed))
        self.sources.runs.append(job.runs)
        return job


def _as_override(value: Any) -> str:
    return "null" if value is None else str(value).replace(" ", "")


def _is_same(one: str, other: str) -> bool:
    try:
        return yaml.safe_load(one) == yaml.safe_load(other)
    except yaml.YAMLError:
        return one == other
