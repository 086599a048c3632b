"""A study's view of the config: the user's overrides, applied to each cell that it runs."""

from collections.abc import Callable, Sequence
from importlib.resources import files
from pathlib import Path
from typing import Any

import yaml

from alsh.experiments.config import GROUPS, by_key, choices, load_config, plain
from alsh.experiments.data.images import ImageSet
from alsh.experiments.data.load import DEFAULT_ROOT, load_images
from alsh.experiments.data.sources import file_entry
from alsh.experiments.errors import UserError
from alsh.experiments.storage import remembered
from alsh.experiments.training.pipeline import TrainingJob


class StudySetup:
    def __init__(self, overrides: Sequence[str]) -> None:
        self.overrides = list(overrides)
        self.named = {key: value for key, value in by_key(overrides).items() if key in GROUPS}
        for group in ("model", "selector"):
            valid = set().union(*(_keys(group, option) for option in choices(group)))
            for override in overrides:
                if (key := _key_in(group, override)) is not None and key not in valid:
                    raise UserError(
                        f"unknown config key '{group}.{key}'. Valid here: {', '.join(sorted(valid))}"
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
        groups = load_config([o for o in overrides if o.partition("=")[0] in GROUPS])
        for group in ("model", "selector"):
            overrides = [o for o in overrides if _key_in(group, o) in (None, *groups[group])]
        return load_config(overrides)

    def pipeline(self, defaults: Sequence[str] = (), **fixed: Any) -> TrainingJob:
        return TrainingJob(self.compose(defaults, **fixed))


def _as_override(value: Any) -> str:
    return "null" if value is None else str(value).replace(" ", "")


def _key_in(group: str, override: str) -> str | None:
    key = override.partition("=")[0]
    return key.removeprefix(f"{group}.") if key.startswith(f"{group}.") else None


def _keys(group: str, option: str) -> set[str]:
    return set(yaml.safe_load((files("alsh.conf") / group / f"{option}.yaml").read_text()))
