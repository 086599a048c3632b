"""The type of every config key. A study's keys are the class `Settings` in its module.

Values are checked and not converted, as OmegaConf's structured configs would do: a run is named by
its settings as they were written, so a 0 that became 0.0 would lose the stored run.
"""

import re
import shlex
from collections.abc import Sequence
from dataclasses import MISSING, fields, is_dataclass
from functools import cache
from types import NoneType, UnionType
from typing import (
    Any,
    NamedTuple,
    NotRequired,
    TypedDict,
    Union,
    get_args,
    get_origin,
    get_type_hints,
    is_typeddict,
)

from omegaconf import DictConfig, OmegaConf

from alsh._base.checks import check_choice
from alsh.experiments.benchmark.real_networks import Weights
from alsh.experiments.catalog import CATALOG
from alsh.experiments.config.composing import quoted
from alsh.experiments.config.targets import OUR_KEYS
from alsh.experiments.errors import UserError, did_you_mean
from alsh.experiments.models import ModelSpec
from alsh.experiments.own_code import TARGET, keywords_of
from alsh.experiments.settings import plain
from alsh.experiments.training.recipe import OptimizerRecipe
from alsh.experiments.training.schedule import ReplacementSchedule
from alsh.experiments.training.tracking import WandbSettings
from alsh.experiments.training.warm_up import WarmUp
from alsh.nn.selectors import SELECTORS

_TRUE, _FALSE = ("yes", "y", "on", "true"), ("no", "n", "off", "false")
_RETRAIN_ONLY = ("distillation", "freeze_first", "cache_first")
_KINDS = {
    bool: "true or false",
    int: "an integer",
    float: "a number",
    str: "text",
    list: "a list",
    NoneType: "null",
}


class Paths(TypedDict):
    runs: str
    results: str


class Data(TypedDict):
    name: str
    flip: bool
    root: str | None
    download: bool
    validation: float
    limit: int | None
    shift: int


class Profile(TypedDict):
    name: str
    differences: str
    model: NotRequired[dict[str, Any]]  # these four are checked where they are used
    by_model: NotRequired[dict[str, dict[str, Any]]]
    gap: NotRequired[dict[str, int]]
    post_epochs: NotRequired[dict[str, int]]


class Range(TypedDict):
    low: float
    high: float
    log: NotRequired[bool]
    step: NotRequired[float | None]


class Search(TypedDict):
    trials: int
    random_trials: int
    parallel: int | None
    space: dict[str, list[Any] | Range | None]


class TrainedTiming(TypedDict):
    batches: int
    single_images: int


class CellChoice(TypedDict):
    only: str | None
    again: str | None
    timed: bool


class Bench(TypedDict):
    models: list[str]
    width: float
    threads: list[int]
    rounds: list[list[int]]
    repeats: dict[str, int]


class ImageNet(TypedDict):
    root: str | None
    alexnet: Weights
    squeezenet1_1: Weights
    resnet50: Weights


class _Section(NamedTuple):
    """Keys with their types, in the one form that dataclasses and TypedDicts are brought to."""

    types: dict[str, Any]
    required: frozenset[str] = frozenset()


def check_config(cfg: DictConfig, added: Sequence[str] = ()) -> None:
    """`added` are keys of the user's own, given with a +."""
    tree = plain(cfg)
    if "experiment" in tree:
        raise UserError("an experiment file must begin with the line: # @package _global_")
    _check(tree, _root(tree), "", cfg, added)


def is_known(key: str, tree: dict[str, Any]) -> bool:
    return type_of(key, tree) is not None


def type_of(key: str, tree: dict[str, Any]) -> Any:
    hint: Any = _root(tree)
    for part in key.split("."):
        if section := _section(hint):
            hint = section.types.get(part)
        else:
            hint = get_args(hint)[1] if get_origin(hint) is dict else None
    return hint


def _root(tree: dict[str, Any]) -> _Section:
    nodes = {group: node for group in OUR_KEYS if isinstance(node := tree.get(group), dict)}
    own = {group: _own_section(group, node) for group, node in nodes.items() if TARGET in node}
    root = _root_with(None if "selector" in own else nodes.get("selector", {}).get("name"))
    return root._replace(types=root.types | own)


def _own_section(group: str, node: dict[str, Any]) -> _Section:
    """The target checks its own arguments, when it is called."""
    if not re.fullmatch(r"\w[\w.+-]*", str(node.get("name"))):
        raise UserError(f"{group}.name becomes part of a folder's name, so it must be one word")
    ours = {key: hint for key, hint in get_type_hints(ModelSpec).items() if key in OUR_KEYS[group]}
    return _Section(dict.fromkeys([*node, *keywords_of(node[TARGET])], Any) | ours)


@cache
def _root_with(selector: str | None) -> _Section:
    settings: dict[str, Any] = {}
    if selector is not None:
        check_choice("selector.name", selector, SELECTORS)
        settings = get_type_hints(SELECTORS[selector].__init__)
    by_layer = {key: hint | list[hint] for key, hint in settings.items() if key != "return"}  # type: ignore[valid-type]
    recipe, model = _dataclass_section(OptimizerRecipe), _dataclass_section(ModelSpec)
    baseline = {key: hint for key, hint in recipe.types.items() if key not in _RETRAIN_ONLY}
    shared = {"datasets": list[str], "models": list[str], "trained_timing": TrainedTiming}
    shared |= {"imagenet": ImageNet, "bench": Bench, "cells": CellChoice}
    own = {study.key: getattr(study.load(), "Settings", dict) for study in CATALOG.values()}
    types = {
        "seed": int,
        "dense_seed": int | None,
        "device": str,
        "checkpoint_seconds": float,
        "paths": Paths,
        "wandb": WandbSettings,
        "profile": Profile,
        "data": Data,
        "model": model._replace(types={k: v for k, v in model.types.items() if k != "own"}),
        "activation": _Section({"name": str}, frozenset(["name"])),
        "selector": _Section({"name": str} | by_layer, frozenset(["name"])),
        "warm_up": WarmUp,
        "baseline": _Section(
            {"epochs": int} | baseline, recipe.required - {"distillation"} | {"epochs"}
        ),
        "retrain": OptimizerRecipe,
        "schedule": ReplacementSchedule,
        "search": Search,
        "studies": _Section(shared | own),
    }
    return _Section(types, frozenset(types) - {"search", "dense_seed", "activation"})


def _dataclass_section(kind: Any) -> _Section:
    required = frozenset(field.name for field in fields(kind) if field.default is MISSING)
    return _Section(get_type_hints(kind), required)


def _section(hint: Any) -> _Section | None:
    if is_typeddict(hint):
        return _Section(get_type_hints(hint), hint.__required_keys__)
    if is_dataclass(hint):
        return _dataclass_section(hint)
    return hint if isinstance(hint, _Section) else None


def _outer(hint: Any) -> Any:
    return dict if _section(hint) else get_origin(hint) or hint


def _fits(value: Any, kind: Any) -> bool:
    if kind is bool:
        return value in (0, 1) or str(value).lower() in (*_TRUE, *_FALSE)
    if kind not in (*_KINDS, dict):  # Any, or a class that no YAML file can spell
        return kind is Any
    return isinstance(value, (int, float) if kind is float else kind) and not isinstance(
        value, bool
    )


def _check(value: Any, hint: Any, key: str, cfg: DictConfig, added: Sequence[str]) -> None:
    options = get_args(hint) if get_origin(hint) in (Union, UnionType) else (hint,)
    hint = next((option for option in options if _fits(value, _outer(option))), None)
    if hint is None:
        raise UserError(_wrong_type(key, value, [_outer(option) for option in options]))
    if (
        hint is bool and isinstance(value, str) and value.lower() in _FALSE
    ):  # the other words are true as they stand
        OmegaConf.update(cfg, key, False)
    prefix = key and f"{key}."
    if section := _section(hint):
        for name in value:
            if name in section.types:
                _check(value[name], section.types[name], prefix + name, cfg, added)
            elif not any(f"{own}.".startswith(f"{prefix}{name}.") for own in added):
                raise UserError(
                    f"unknown config key '{prefix}{name}'.{did_you_mean(name, section.types)} "
                    f"Valid here: {', '.join(section.types)}"
                )
        if missing := sorted(section.required - set(value)):
            remedy = "" if key else ". Begin your config with: defaults: [config, _self_]"
            raise UserError(f"the config lacks {', '.join(prefix + m for m in missing)}{remedy}")
    elif get_origin(hint) in (list, dict):
        for name, item in value.items() if isinstance(value, dict) else enumerate(value):
            _check(item, get_args(hint)[-1], f"{prefix}{name}", cfg, added)


def _wrong_type(key: str, value: Any, kinds: list[Any]) -> str:
    wanted = " or ".join(dict.fromkeys(_KINDS.get(kind, "a group of keys") for kind in kinds))
    right = None
    if int in kinds and isinstance(value, float) and value.is_integer():
        right = str(int(value))
    elif NoneType in kinds and str(value).lower() == "none":
        right = "null"
    elif isinstance(value, (int, float)) and str in kinds:
        right = quoted(value)
    elif kinds == [list] and isinstance(value, (int, float, str)):
        right = f"[{value}]"
    remedy = f". Try {shlex.quote(f'{key}={right}')}" if right else ""
    return f"{key} must be {wanted}, not {value!r}{remedy}"
