"""Hydra's refusals as one line that names the nearest right key or option, ready to paste."""

import shlex
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from typing import Any

from hydra._internal.config_loader_impl import ConfigLoaderImpl
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.errors import HydraException
from omegaconf import OmegaConf

from alsh.experiments.config.composing import (
    COMPOSITION_ERRORS,
    GROUPS,
    Source,
    choices,
    compose,
    is_for_hydra,
    keys_by_option,
    options_with,
    quoted,
)
from alsh.experiments.config.schema import is_known
from alsh.experiments.errors import UserError, did_you_mean, nearest
from alsh.experiments.settings import flatten


@contextmanager
def explained(overrides: Sequence[str], source: Source) -> Iterator[None]:
    try:
        yield
    except COMPOSITION_ERRORS as error:
        raise UserError(_cause(overrides, source) or _one_line(error)) from error


def _one_line(error: Exception) -> str:
    text = str(error) or str(error.__cause__)
    text = text.partition("Config search path:")[0].partition("object_type=")[0]
    return " ".join(text.replace("\n    full_key:", ", in").split())


def _cause(overrides: Sequence[str], source: Source) -> str | None:
    primary = choices("", source)
    if "/" not in source.name and source.name.removesuffix(".yaml") not in primary:
        hint = did_you_mean(source.name, primary) or " Name its folder with --config-dir."
        return f"there is no config named {source.name!r}.{hint}"
    for override in overrides:
        if (
            cause := _bad_syntax(override)
            or _unknown_option(override, source)
            or _lacks_header(override, source)
        ):
            return cause
    groups = [o for o in overrides if choices(o.partition("=")[0].lstrip("+~"), source)]
    with suppress(*COMPOSITION_ERRORS):
        tree: Any = OmegaConf.to_container(compose(groups, source))
        for override in overrides:
            if override not in groups and (cause := _unknown_key(override, tree, source)):
                return cause
    return None


def _bad_syntax(override: str) -> str | None:
    key, equals, value = override.partition("=")
    if not equals and not key.startswith("~"):
        return f"{override!r} is not a setting; write key=value, as in seed=1"
    try:
        (parsed,) = OverridesParser.create().parse_overrides([override])
    except HydraException:
        as_text = shlex.quote(f"{key}={quoted(value)}")
        return f"cannot parse {override!r}; if the value is text, write {as_text}"
    if parsed.is_sweep_override():
        return f"{override} has several values; add -m to run each of them"
    return None


def _unknown_option(override: str, source: Source) -> str | None:
    key, _, value = override.partition("=")
    group = key.lstrip("+")
    valid = choices(group, source)
    if not valid or value.startswith("{"):
        return None
    if value.strip("'\"").removesuffix(".yaml") not in valid:
        near = did_you_mean(f"{group}={value}", (f"{group}={v}" for v in nearest(value, valid)))
        own = "" if source.extra else " For a file of your own, add --config-dir FOLDER."
        return f"unknown {group} {value!r}; choose from {', '.join(valid)}.{near or own}"
    if group in GROUPS and key != group:
        return f"{group} is in the defaults already; write {group}={value}"
    return None


def _lacks_header(override: str, source: Source) -> str | None:
    """Without it, an experiment's own defaults fail in ways that do not name the cause."""
    key, _, name = override.partition("=")
    if key.lstrip("+") != "experiment":
        return None
    with suppress(*COMPOSITION_ERRORS):
        file = ConfigLoaderImpl(source.search_path()).repository.load_config(f"experiment/{name}")
        if file is not None and file.header.get("package") != "_global_":
            return f"the experiment file {name} must begin with the line: # @package _global_"
    return None


def _unknown_key(override: str, tree: dict[str, Any], source: Source) -> str | None:
    key, _, value = override.partition("=")
    if key.startswith(("+", "~")):
        return None
    node: Any = tree
    parts = key.split(".")
    for depth, part in enumerate(parts):
        if isinstance(node, list):
            return None
        valid = [str(name) for name in node] if isinstance(node, dict) else []
        if part in valid:
            node = node[part]
            continue
        start = f"unknown config key {key!r}."
        if parts[0] in ("model", "selector") and (owners := options_with(key, source)):
            return f"{start} It belongs to {', '.join(owners)}. Try {parts[0]}={owners[0]}"
        if not is_for_hydra(key) and _may_be_added(key, tree):
            return f"{start} To add it, write {shlex.quote('+' + override)}"
        if depth == 1 and parts[0] in ("model", "selector") and not nearest(part, valid):
            others = keys_by_option(parts[0], source)
            for option, names in others.items():
                for near in nearest(part, names):
                    both = shlex.join([f"{parts[0]}={option}", f"{parts[0]}.{near}={value}"])
                    return f"{start} Did you mean {near}? Try {both}"
        valid += [] if depth else [group for group in GROUPS if group not in valid]
        mended = [
            ".".join([*parts[:depth], near, *parts[depth + 1 :]]) for near in nearest(part, valid)
        ]
        known = [*GROUPS, *flatten(tree)]
        elsewhere = [k for k in known if k.endswith(f".{parts[-1]}") and not is_for_hydra(k)]
        right = [k for k in mended if k in known] or nearest(key, known) or elsewhere
        paste = f" Try {shlex.quote(f'{right[0]}={value}')}" if right else ""
        return (
            f"{start}{did_you_mean(part, valid)} Valid here: {', '.join(valid) or 'none'}.{paste}"
        )
    return None


def _may_be_added(key: str, tree: dict[str, Any]) -> bool:
    if key.startswith("search.space."):
        return is_known(key.removeprefix("search.space.").replace("__", "."), tree)
    return is_known(key, tree)
