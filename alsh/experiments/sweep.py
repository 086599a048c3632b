"""Hydra multiruns and Optuna searches. Jobs share the baseline, and are ranked on validation data."""

import os
import sys
import traceback
from collections.abc import Sequence
from datetime import datetime
from pathlib import Path
from typing import Any

import hydra
from hydra.core.hydra_config import HydraConfig
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.errors import HydraException
from omegaconf import DictConfig

from alsh.experiments.config import by_key, load_config, plain, quoted
from alsh.experiments.errors import UserError
from alsh.experiments.harness.sweep_report import report_sweep
from alsh.experiments.harness.trained import BACKENDS, score_model, time_models
from alsh.experiments.storage import fingerprint, read_record, remembered, write_record
from alsh.experiments.training.estimate import print_estimate
from alsh.experiments.training.pipeline import TrainingJob
from alsh.experiments.training.saved import load_model


def sweep(overrides: Sequence[str]) -> None:
    ours = [o for o in overrides if not o.lstrip("+~").startswith("hydra")]
    options = _options(ours)
    if all(len(values) == 1 for values in options.values()):
        raise UserError("nothing to sweep; give a key several values, as in selector.bits=4,5,6")
    first = [values[0] for values in options.values()]
    cfg = load_config(first)
    for position, values in enumerate(options.values()):  # unknown names stop it before it starts
        for value in values[1:]:
            load_config([*first[:position], value, *first[position + 1 :]])
    folder = _new_folder(cfg, "sweep")
    swept = [key for key, values in options.items() if len(values) > 1]
    arguments = [
        *overrides,
        f"hydra.sweep.dir={quoted(folder)}",
        f"+swept=[{','.join(map(quoted, swept))}]",
    ]
    before, sys.argv = sys.argv, [sys.argv[0], "--multirun", *arguments]
    try:
        hydra.main("pkg://alsh.conf", "config", version_base=None)(_hydra_job)()
    finally:
        sys.argv = before
        _finish(folder)


def search(overrides: Sequence[str]) -> None:
    import optuna

    cfg = load_config(overrides)
    space = {key.replace("__", "."): values for key, values in plain(cfg.search.space).items()}
    fixed = {override.partition("=")[0] for override in overrides}
    space = {
        key: values for key, values in space.items() if values is not None and key not in fixed
    }
    if not space:
        raise UserError(
            "search.space is empty; add a key, as in +search.space.selector__bits=[4,5,6]"
        )
    load_config(
        [
            *overrides,
            *(f"{k}={v[0] if isinstance(v, list) else v['low']}" for k, v in space.items()),
        ]
    )
    folder = _new_folder(cfg, "search")

    def objective(trial: optuna.Trial) -> float:
        chosen = {
            key: trial.suggest_categorical(key, values)
            if isinstance(values, list)
            else float(f"{trial.suggest_float(key, **values):.3g}")
            for key, values in space.items()
        }
        job = load_config([*overrides, *(f"{key}={value}" for key, value in chosen.items())])
        result = _run_job(job, chosen, folder / str(trial.number))
        return result.get("accuracy", float("nan"))

    # A seeded sampler repeats its trials, so the same command again reuses their finished runs.
    optuna.logging.set_verbosity(optuna.logging.ERROR)
    study = optuna.create_study(
        direction="maximize", sampler=optuna.samplers.TPESampler(seed=cfg.seed)
    )
    try:
        study.optimize(objective, n_trials=cfg.search.trials)
    finally:
        _finish(folder)


def _options(overrides: Sequence[str]) -> dict[str, list[str]]:
    try:
        parsed = OverridesParser.create().parse_overrides(list(overrides))
    except HydraException as error:
        raise UserError(
            f"cannot parse {getattr(error, 'override', error)!r}; write key=1,2,3"
        ) from error
    options = {}
    for override, text in zip(parsed, overrides, strict=True):
        key = override.get_key_element()
        if override.is_interval_sweep():
            raise UserError(
                f"{text}: a sweep takes lists or range(); `alsh search` takes intervals"
            )
        swept = override.is_sweep_override()
        options[key] = [f"{key}={v}" for v in override.sweep_string_iterator()] if swept else [text]
    return options


def _new_folder(cfg: DictConfig, kind: str) -> Path:
    if not cfg.data.validation:
        raise UserError("jobs are ranked on validation data; set data.validation above 0")
    name = f"{kind}-{datetime.now():%Y%m%d-%H%M%S}-{fingerprint([os.getpid(), str(datetime.now())])[:4]}"
    return Path(cfg.paths.runs).absolute() / name


def _hydra_job(cfg: DictConfig) -> None:
    given = by_key(HydraConfig.get().overrides.task)
    _run_job(
        cfg, {key: given[key] for key in cfg.swept}, Path(HydraConfig.get().runtime.output_dir)
    )


def _run_job(cfg: DictConfig, settings: dict[str, Any], folder: Path) -> dict[str, Any]:
    write_record(folder / "job.json", {"settings": settings, "error": "did not finish"})
    try:
        job = TrainingJob(cfg)
        print_estimate([job])
        run = job.train_replacement()
        model, held_out = load_model(run.model_path)[0], job.task.validation
        result = remembered(
            run.folder, "validation", lambda: score_model(model, held_out, job.device)
        )
        rounds = {64: cfg.studies.trained_timing.batches}
        seconds = time_models(job.dense_model(), {"job": model}, held_out, rounds, BACKENDS[-1:])[
            "64"
        ]
        result |= {
            "run": run.name,
            "dense_accuracy": job.baseline_run.read_record()["epochs"][-1]["accuracy"],
            "seconds": seconds[f"job/{BACKENDS[-1]}"],
            "dense_seconds": seconds["pytorch"],
        }
    except Exception as error:  # one failed job must not cost the others
        if not isinstance(error, UserError):
            traceback.print_exc()
        print(f"Job {settings} failed: {error}", file=sys.stderr)
        result = {"error": str(error) or type(error).__name__}
    write_record(folder / "job.json", {"settings": settings, **result})
    return result


def _finish(folder: Path) -> None:
    jobs = [read_record(path) for path in sorted(folder.glob("*/job.json"))]
    if jobs:
        print(f"\n{report_sweep(jobs, folder).markdown()}\nThe table and plot are in {folder}")
    if sys.exception() is None and all("error" in job for job in jobs):
        raise UserError("every job failed")
