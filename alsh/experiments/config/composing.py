"""Composing a config from its files and a user's overrides, with Hydra."""

import pickle
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cache, lru_cache
from pathlib import Path
from typing import ClassVar

# Hydra's public calls take no second config folder. pyproject.toml holds it to one minor version.
from hydra import version
from hydra._internal.config_loader_impl import ConfigLoaderImpl
from hydra._internal.config_repository import ConfigRepository
from hydra._internal.utils import create_config_search_path
from hydra.core.config_search_path import ConfigSearchPath, SearchPathQuery
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.utils import JobRuntime, setup_globals
from hydra.errors import HydraException
from hydra.plugins.config_source import ConfigResult
from hydra.types import RunMode
from omegaconf import DictConfig
from omegaconf.errors import OmegaConfBaseException
from yaml import YAMLError

from alsh.experiments.config.targets import OPEN_GROUPS, complete, link_activation, takes
from alsh.experiments.own_code import TARGET

GROUPS = ("model", "activation", "data", "selector", "schedule", "profile", "experiment")
# An override that sets a value, and so cannot change which files are merged.
_VALUE = re.compile(r"[+~]*(\w+\.[^=@]+|seed|dense_seed|device|checkpoint_seconds)(=|$)")
COMPOSITION_ERRORS = (HydraException, OmegaConfBaseException, YAMLError, ValueError)


@dataclass(frozen=True)
class Source:
    """Where configs come from: Hydra's --config-name, --config-path and --config-dir."""

    name: str = "config"
    path: Path | None = None  # is searched before the built-in files
    extra: Path | None = None  # after them

    def search_path(self) -> ConfigSearchPath:
        version.setbase(None)
        found = create_config_search_path(f"file://{self.path}" if self.path else "pkg://alsh.conf")
        last = SearchPathQuery(provider="schema")
        if self.path:
            found.prepend("alsh", "pkg://alsh.conf", last)
        if self.extra:
            found.prepend("command-line", f"file://{self.extra}", last)
        return found

    def stamp(self) -> tuple[int, ...]:
        """Changes when one of the user's files does."""
        folders = [folder for folder in (self.path, self.extra) if folder]
        files = (f for folder in folders for at in ("", "*/") for f in folder.glob(f"{at}*.yaml"))
        return tuple(file.lstat().st_mtime_ns for file in files)


BUILT_IN = Source()


def choices(group: str, source: Source = BUILT_IN) -> list[str]:
    """The options of a group, such as the names of the selectors' files."""
    return ConfigLoaderImpl(source.search_path()).get_group_options(group)


def keys_by_option(group: str, source: Source = BUILT_IN) -> dict[str, list[str]]:
    """The keys that each option of a group sets."""
    return _keys_by_option(group, source, source.stamp())


@lru_cache(maxsize=32)
def _keys_by_option(group: str, source: Source, _stamp: object) -> dict[str, list[str]]:
    files = ConfigLoaderImpl(source.search_path()).repository
    loaded = {option: files.load_config(f"{group}/{option}") for option in choices(group, source)}
    return {option: [str(key) for key in file.config] for option, file in loaded.items() if file}


def options_with(key: str, source: Source = BUILT_IN) -> list[str]:
    """The options of a group whose files set `key`, such as the selectors that have selector.keep."""
    group, name, *_ = [*key.split("."), ""]
    return [option for option, keys in keys_by_option(group, source).items() if name in keys]


def by_key(overrides: Iterable[str]) -> dict[str, str]:
    """Each override's value as written. The last one for a key wins."""
    return dict(override.partition("=")[::2] for override in overrides)


def key_of(override: str) -> str:
    return override.partition("=")[0].lstrip("+~")


def is_open(override: str) -> bool:
    """Whether it sets a key that only some options of its group have."""
    return override.lstrip("+").startswith(tuple(f"{group}." for group in OPEN_GROUPS))


def forced(override: str) -> str:
    """In the form that Hydra applies whether or not the key exists."""
    return f"++{override.lstrip('+')}"


def is_for_hydra(override: str) -> bool:
    return override.lstrip("+~").startswith(("hydra.", "hydra/"))


def quoted(text: object) -> str:
    """`text` as one value in Hydra's override grammar, whatever characters it holds."""
    escaped = re.sub(r"(\\*)('|$)", lambda m: m[1] * 2 + ("\\'" if m[2] else ""), str(text))
    return "'" + escaped.replace("${", "\\${") + "'"


def compose(overrides: Sequence[str], source: Source = BUILT_IN) -> DictConfig:
    """Unchecked, with the `hydra` node. Studies compose hundreds, so merged files are kept."""
    values = [o for o in overrides if _VALUE.match(o) and not is_for_hydra(o)]
    files = tuple(override for override in overrides if override not in values)
    cfg = pickle.loads(_merged(files, source, source.stamp()))  # four times faster than deepcopy
    targets = [o for o in values if key_of(o) in (f"{group}.{TARGET}" for group in OPEN_GROUPS)]
    _apply(map(forced, targets), cfg)
    for group in OPEN_GROUPS:
        complete(cfg, group, _our_options(group))
    link_activation(cfg)
    # A key that the option takes may be given with or without a plus.
    lenient = (forced(o) if is_open(o) and takes(cfg, key_of(o)) else o for o in values)
    _apply(lenient, cfg)
    return cfg


def _apply(overrides: Iterable[str], cfg: DictConfig) -> None:
    parsed = OverridesParser.create().parse_overrides(list(overrides))
    ConfigLoaderImpl.validate_sweep_overrides_legal(parsed, RunMode.RUN, from_shell=True)
    ConfigLoaderImpl._apply_overrides_to_config(parsed, cfg)


@cache
def _our_options(group: str) -> dict[str, list[str]]:
    """The package's options without a target; a user may have put a file of theirs beside them."""
    return {name: keys for name, keys in keys_by_option(group).items() if TARGET not in keys}


@lru_cache(maxsize=256)
def _merged(overrides: tuple[str, ...], source: Source, _stamp: object) -> bytes:
    setup_globals()
    JobRuntime().set("name", "alsh")
    loader = ConfigLoaderImpl(source.search_path())
    if source == BUILT_IN and not any("hydra.searchpath" in override for override in overrides):
        loader.repository = _ParsedOnce(source.search_path())
    return pickle.dumps(loader.load_configuration(source.name, list(overrides), RunMode.RUN))


class _ParsedOnce(ConfigRepository):
    """Keeps the packages' own files, since parsing them is a third of composing a config."""

    _files: ClassVar[dict[str, bytes]] = {}

    def load_config(self, config_path: str) -> ConfigResult | None:
        if config_path in self._files:
            return pickle.loads(self._files[config_path])
        if (file := super().load_config(config_path)) and file.path.startswith("pkg://"):
            self._files[config_path] = pickle.dumps(file)
        return file
