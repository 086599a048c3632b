"""A study's view of the config: the user's overrides, applied to each cell that it runs."""

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

from omegaconf import OmegaConf

from alsh.experiments.config.composing import (
    BUILT_IN,
    GROUPS,
    Source,
    by_key,
    compose,
    keys_by_option,
)
from alsh.experiments.config.loading import load_config
from alsh.experiments.config.mistakes import explained
from alsh.experiments.data.images import ImageSet
from alsh.experiments.data.load import DEFAULT_ROOT, load_images
from alsh.experiments.data.sources import file_entry
from alsh.experiments.errors import UserError, did_you_mean, nearest
from alsh.experiments.settings import plain
from alsh.experiments.storage import remembered
from alsh.experiments.training.pipeline import TrainingJob

_VARYING = ("model", "selector")  # groups whose keys depend on the option


class StudySetup:
    """Gives a study its settings, its data and its training jobs, with the user's overrides."""

    def __init__(self, overrides: Sequence[str], source: Source = BUILT_IN) -> None:
        self.overrides, self.source = list(overrides), source
        self.named = {key: value for key, value in by_key(overrides).items() if key in GROUPS}
        for group in _VARYING:
            valid = sorted(set().union(*keys_by_option(group, source).values()))
            for key in by_key(overrides):
                if key.startswith(f"{group}.") and (name := key.split(".")[1]) not in valid:
                    hint = did_you_mean(key, (f"{group}.{v}" for v in nearest(name, valid)))
                    raise UserError(
                        f"unknown config key {key!r}.{hint} Valid here: {', '.join(valid)}"
                    )
        self.cfg = self.compose()

    def settings(self, study: str) -> Any:
        return plain(self.cfg.studies[study.replace("-", "_")])

    def remembered(self, key: Any, work: Callable[[], Any]) -> Any:
        """For a study's own cells, so that it resumes. `key` must hold settings and data digest."""
        return remembered(Path(self.cfg.paths.runs) / "studies", [self.cfg.seed, key], work)

    def images(self, name: str, size: int) -> ImageSet:
        root = None if name == "digits" else self.cfg.data.root  # the digits are bundled
        return load_images(name, root, size, self.cfg.data.download)

    def data_file(self, *names: str) -> Path | None:
        """A file with one of these names, compressed or not, under the data folder."""
        root = Path(self.cfg.data.root or DEFAULT_ROOT).expanduser()
        wanted = [name.lower() for name in names]
        files = sorted(root.rglob("*")) if root.is_dir() else [root]
        return next(
            (path for path in files if file_entry(path).name in wanted and path.is_file()), None
        )

    def each(self, group: str, configured: list[str]) -> list[str]:
        """What a study goes through, unless the user named one model, data set or selector."""
        return [self.named[group]] if group in self.named else configured

    def cells(self) -> list[tuple[str, str]]:
        datasets = self.each("data", plain(self.cfg.studies.datasets))
        models = self.each("model", plain(self.cfg.studies.models))
        return [(dataset, model) for dataset in datasets for model in models]

    def compose(self, defaults: Sequence[str] = (), **fixed: Any) -> Any:
        """The user's overrides win over `defaults`, and lose to `fixed` (with __ for a dot).

        A model's or selector's setting applies only where that model or selector has it.
        """
        forced = [f"{key.replace('__', '.')}={_as_override(value)}" for key, value in fixed.items()]
        merged = by_key([*defaults, *self.overrides, *forced])
        overrides = [
            key if key.startswith("~") else f"{key}={value}" for key, value in merged.items()
        ]
        groups = [override for override in overrides if override.partition("=")[0] in GROUPS]
        with explained(groups, self.source):
            chosen = compose(groups, self.source)
        optional = [key for key in merged if key.startswith(tuple(f"{g}." for g in _VARYING))]
        absent = {key for key in optional if OmegaConf.select(chosen, key, default=...) is ...}
        return load_config([o for o in overrides if o.partition("=")[0] not in absent], self.source)

    def pipeline(self, defaults: Sequence[str] = (), **fixed: Any) -> TrainingJob:
        return TrainingJob(self.compose(defaults, **fixed))


def _as_override(value: Any) -> str:
    return "null" if value is None else str(value).replace(" ", "")
