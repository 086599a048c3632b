"""Composing Hydra configs, with short messages for mistakes."""

import copy
import difflib
import re
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from functools import lru_cache
from importlib.resources import files
from pathlib import Path
from typing import Any

from hydra import compose, initialize_config_module
from hydra.core.global_hydra import GlobalHydra
from hydra.errors import HydraException
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from alsh.experiments.errors import UserError

GROUPS = ("model", "data", "selector", "schedule", "profile", "experiment")


def plain(node: Any) -> Any:
    return OmegaConf.to_container(node, resolve=True)


def choices(group: str) -> list[str]:
    return sorted(f.name.removesuffix(".yaml") for f in (files("alsh.conf") / group).iterdir())


def by_key(overrides: Iterable[str]) -> dict[str, str]:
    """Each override's value as written. The last one for a key wins."""
    return dict(override.partition("=")[::2] for override in overrides)


def quoted(text: object) -> str:
    """`text` as one value in Hydra's override grammar, whatever characters it holds."""
    escaped = re.sub(r"(\\*)('|$)", lambda m: m[1] * 2 + ("\\'" if m[2] else ""), str(text))
    return "'" + escaped.replace("${", "\\${") + "'"


def load_config(overrides: Sequence[str]) -> DictConfig:
    for override in overrides:
        key, equals, value = override.partition("=")
        if not equals and not key.startswith("~"):
            raise UserError(f"{override!r} is not a setting; write key=value, as in seed=1")
        if key in GROUPS and value not in choices(key):
            raise UserError(f"unknown {key} {value!r}; choose from {', '.join(choices(key))}")
    try:
        cfg = _compose(overrides)
        plain(cfg)
    except (HydraException, OmegaConfBaseException) as error:
        raise UserError(_unknown_key(overrides) or str(error).splitlines()[0]) from error
    return cfg


def with_data(overrides: Sequence[str], root: str) -> list[str]:
    """Adds the data's path. In place of the bundled digits, it also names what the path holds."""
    from alsh.experiments.data.load import kind_of

    overrides = [*overrides, f"data.root={quoted(root)}"]
    named = by_key(overrides)
    if "data" not in named and named.get("profile", "quick") == "quick":
        kind = kind_of(Path(root).expanduser())
        if kind in choices("data"):
            print(f"Using data={kind}, which {root} holds", flush=True)
            overrides.append(f"data={kind}")
    return overrides


@contextmanager
def settings_checked() -> Iterator[None]:
    """Show the library's refusal of a setting as the user's mistake that it is."""
    try:
        yield
    except ValueError as error:
        raise UserError(str(error)) from error
    except TypeError as error:
        raise UserError(f"a setting has the wrong type or name: {error}") from error


def _compose(overrides: Sequence[str]) -> DictConfig:
    return copy.deepcopy(_composed(tuple(overrides)))


@lru_cache(maxsize=256)
def _composed(overrides: tuple[str, ...]) -> DictConfig:
    if GlobalHydra.instance().is_initialized():  # inside a multirun
        return compose("config", list(overrides))
    with initialize_config_module("alsh.conf", version_base=None):
        return compose("config", list(overrides))


def _unknown_key(overrides: Sequence[str]) -> str | None:
    keys = [override.partition("=")[0] for override in overrides]
    cfg = _compose([o for o, key in zip(overrides, keys, strict=True) if key in GROUPS])
    for key in keys:
        if key in GROUPS or key.startswith(("+", "~", "hydra")):
            continue
        node = OmegaConf.to_container(cfg)
        for part in key.split("."):
            valid = [str(name) for name in node] if isinstance(node, dict) else []
            if part not in valid:
                close = difflib.get_close_matches(part, valid, 1)
                hint = f" Did you mean {close[0]}?" if close else ""
                return f"unknown config key {key!r}.{hint} Valid here: {', '.join(valid) or 'none'}"
            node = node[part]  # type: ignore[index,call-overload]
    return None
