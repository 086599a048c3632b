"""An Optuna search, whose trials go through Hydra's launcher and are ranked like a sweep's jobs."""

import shlex
from collections.abc import Sequence
from typing import Any, get_args

import optuna
from hydra.core.override_parser.types import IntervalSweep
from omegaconf import DictConfig
from optuna.distributions import (
    BaseDistribution,
    CategoricalDistribution,
    FloatDistribution,
    IntDistribution,
)

from alsh._base.checks import check_int
from alsh.experiments.config.composing import BUILT_IN, Source, by_key, options_with
from alsh.experiments.config.loading import load_config
from alsh.experiments.config.schema import type_of
from alsh.experiments.config.usage import check_training
from alsh.experiments.errors import UserError
from alsh.experiments.launching.launch import (
    hydra_settings,
    is_local,
    launching,
    sweep_folder,
)
from alsh.experiments.launching.sweep import ranking
from alsh.experiments.launching.sweep_options import configs_with_each_value, parse
from alsh.experiments.settings import plain, settings_checked
from alsh.experiments.training.tracking import one_offline_notice

_PARALLEL_WITH_A_LAUNCHER = 4


@one_offline_notice()
def run_search(overrides: Sequence[str], source: Source = BUILT_IN) -> None:
    fixed, given = _split(overrides, source)
    with hydra_settings(fixed, source) as hydra:
        cfg = load_config(fixed, source)
        space = search_space(cfg, fixed, given, source)
        ends = {key: [f"{key}={_written(v, d)}" for v in _ends(d)] for key, d in space.items()}
        samples = configs_with_each_value({str(i): [o] for i, o in enumerate(fixed)} | ends, source)
        searched = [values[0] for values in ends.values()]
        check_training([*fixed, *searched], samples, "search", swept=space)
        folder, local = sweep_folder(hydra, cfg, "search"), is_local(hydra)
    trials, parallel = cfg.search.trials, cfg.search.parallel
    if parallel is None:
        parallel = 1 if local else _PARALLEL_WITH_A_LAUNCHER
    with settings_checked():
        check_int("search.trials", trials, 1)
        check_int("search.parallel", parallel, 1)
    if trials <= (random := -(-cfg.search.random_trials // parallel) * parallel):
        print(f"All {trials} trials will be random: Optuna learns only after the first {random}.")
    # A seeded sampler repeats its trials, so the same command again reuses their finished runs.
    optuna.logging.set_verbosity(optuna.logging.ERROR)
    sampler = optuna.samplers.TPESampler(
        seed=cfg.seed, n_startup_trials=cfg.search.random_trials, constant_liar=parallel > 1
    )
    study = optuna.create_study(direction="maximize", sampler=sampler)
    with (
        ranking(cfg, folder, list(space), source) as task,
        launching(task, fixed, folder, source) as launch,
    ):
        for done in range(0, trials, parallel):
            batch = [study.ask(space) for _ in range(min(parallel, trials - done))]
            chosen = [[f"{k}={_written(t.params[k], d)}" for k, d in space.items()] for t in batch]
            for trial, accuracy in zip(batch, launch(chosen, done), strict=True):
                study.tell(
                    trial, accuracy, optuna.trial.TrialState.FAIL if accuracy is None else None
                )


def search_space(
    cfg: DictConfig, fixed: Sequence[str], given: dict[str, Any], source: Source
) -> dict[str, BaseDistribution]:
    """search.space without the keys that are null or fixed, and with those `given` as sweeps."""
    tree, space = plain(cfg), {}
    listed = {key.replace("__", "."): values for key, values in tree["search"]["space"].items()}
    for key, values in (listed | given).items():
        if values is None or key in by_key(fixed):
            continue
        hint = type_of(key, tree)
        if hint is None and key not in given and options_with(key, source):
            print(f"Not searching {key}, which this {key.partition('.')[0]} lacks")
            continue
        try:
            space[key] = _distribution(values, int in (hint, *get_args(hint)))
        except ValueError as error:
            raise UserError(f"cannot search {key}: {error}") from error
    if not space:
        example = shlex.quote("++search.space.schedule__gap=[1,2,3]")
        raise UserError(f"search.space is empty; add a key, as in {example}")
    return space


def _split(overrides: Sequence[str], source: Source) -> tuple[list[str], dict[str, Any]]:
    """The overrides with one value, and the dimensions that are given as sweeps or intervals."""
    fixed: list[str] = []
    given: dict[str, Any] = {}
    defaults = plain(load_config([]).search.space)
    for text in overrides:
        override = parse(text, source)
        key, value = override.get_key_element(), override.value()
        if isinstance(value, IntervalSweep):
            given[key] = {"low": value.start, "high": value.end, "log": "log" in value.tags}
        elif override.is_sweep_override():
            given[key] = list(override.sweep_string_iterator())
        else:
            default = defaults.get(key.lstrip("+").removeprefix("search.space."))
            if {type(default), type(value)} == {list, dict}:  # OmegaConf would try to merge them
                fixed.append(f"{key.lstrip('+')}=null")
            fixed.append(text)
    return fixed, given


def _distribution(values: Any, whole_numbers: bool) -> BaseDistribution:
    if isinstance(values, list):
        return CategoricalDistribution(["null" if v is None else str(v) for v in values])
    if not whole_numbers:
        return FloatDistribution(**values)
    if any((values.get(end) or 0) % 1 for end in ("low", "high", "step")):
        raise ValueError("it takes integers, so its range must be given in integers")
    low, high, step = int(values["low"]), int(values["high"]), int(values.get("step") or 1)
    return IntDistribution(low, high, values.get("log", False), step)


def _ends(distribution: Any) -> Sequence[Any]:
    if isinstance(distribution, CategoricalDistribution):
        return distribution.choices
    return distribution.low, distribution.high


def _written(value: Any, distribution: BaseDistribution) -> object:
    """Three digits are enough, and keep names short."""
    if isinstance(distribution, FloatDistribution):
        return min(max(float(f"{value:.3g}"), distribution.low), distribution.high)
    return value
