"""The commands that take settings, as `alsh COMMAND` and scripts/ start them, with Hydra's flags."""

import sys
from argparse import ArgumentParser, Namespace
from collections.abc import Sequence
from contextlib import redirect_stdout
from functools import partial
from pathlib import Path
from unittest.mock import patch

import yaml
from hydra._internal.utils import get_args_parser
from hydra.types import RunMode
from omegaconf import OmegaConf

from alsh.experiments.catalog import studies_for
from alsh.experiments.config.composing import BUILT_IN, Source, by_key, choices, quoted
from alsh.experiments.config.loading import load_config
from alsh.experiments.data.load import kind_of
from alsh.experiments.errors import UserError
from alsh.experiments.launching.application import hydra_app, source_of
from alsh.experiments.launching.launch import Multirun, Task, for_hydra, hydra_settings, run_once
from alsh.experiments.launching.sweep_options import outline
from alsh.experiments.settings import plain


def run_command(args: Namespace, words: list[str]) -> None:
    source = source_of(args)
    names = [word for word in words if _is_a_name(word, args.command)]
    overrides = [word for word in words if word not in names]
    if args.resolve and not args.cfg:
        raise UserError("--resolve goes with --cfg, as in --cfg job --resolve")
    if getattr(args, "data", None):
        with redirect_stdout(sys.stderr if args.cfg else sys.stdout):
            overrides = with_data(overrides, args.data, source)
    if args.cfg or args.info or args.hydra_help or args.shell_completion:
        _show(args, overrides, source)
    elif args.command == "sweep":
        from alsh.experiments.launching.sweep import sweep

        sweep(overrides, source)
    elif args.command == "search":
        from alsh.experiments.launching.optuna_search import run_search

        run_search(overrides, source)
    else:
        _launch(args, _task(args, names, source), overrides, source)


def with_data(overrides: Sequence[str], root: str, source: Source = BUILT_IN) -> list[str]:
    """Adds the data's path. In place of the bundled digits, it also names what the path holds."""
    bundled = OmegaConf.select(outline(overrides, source), "data.name") == "digits"
    overrides = [*overrides, f"data.root={quoted(root)}"]
    if bundled and "data" not in by_key(overrides):
        kind = kind_of(Path(root).expanduser())
        if kind in choices("data"):
            print(f"Using data={kind}, which {root} holds", flush=True)
            overrides.append(f"data={kind}")
    return overrides


def _is_a_name(word: str, command: str) -> bool:
    """A table or a run, as opposed to an override."""
    if command == "plot-loss" and Path(word).exists():
        return True
    return command in ("reproduce", "plot-loss") and "=" not in word and word[:1] != "~"


def _task(args: Namespace, names: list[str], source: Source) -> Task:
    if args.command in ("reproduce", "bench"):
        studies = studies_for(["networks"] if args.command == "bench" else names or ["thesis"])
        from alsh.experiments.launching.study_jobs import reproduce_with_launcher

        return partial(reproduce_with_launcher, studies, source)
    if args.command == "train":
        from alsh.experiments.launching.train import train

        return partial(train, baseline_only=args.baseline_only, source=source)
    if args.command == "report":
        from alsh.experiments.reports.build import report_profiles

        return partial(report_profiles, source=source)
    if args.command == "plot-loss":
        from alsh.experiments.reports.losses import plot_runs

        return partial(
            plot_runs, names, args.runs, args.smooth, args.out, source, metrics=args.metric
        )
    return partial(_print_config, source)


def _launch(args: Namespace, task: Task, overrides: list[str], source: Source) -> None:
    with hydra_settings(overrides, source) as hydra:
        several = args.multirun or (hydra.mode == RunMode.MULTIRUN and not args.run)
    if not several:
        run_once(task, overrides, source)
        return
    jobs = Multirun.checked(overrides, source)
    if args.command == "train" and jobs.first.data.validation:
        from alsh.experiments.launching.sweep import run_ranked

        run_ranked(jobs, args.baseline_only)
    else:
        jobs.run(task)


def _print_config(source: Source, overrides: Sequence[str]) -> None:
    print(yaml.safe_dump(plain(load_config(overrides, source)), sort_keys=False), end="")


def _show(args: Namespace, overrides: list[str], source: Source) -> None:
    if args.cfg:
        with hydra_settings(overrides, source):
            cfg = load_config(overrides, source)
            if args.cfg == "job" and not args.package:  # as it is after the checks
                print(OmegaConf.to_yaml(cfg, resolve=args.resolve), end="")
                return
    with hydra_app(source) as app:
        if args.cfg:
            app.show_cfg(source.name, for_hydra(overrides), args.cfg, args.package, args.resolve)
        elif args.info:
            app.show_info(args.info, source.name, for_hydra(overrides))
        elif args.shell_completion:
            app.shell_completion(source.name, overrides)
        else:
            app.hydra_help(source.name, _hydras_parser(), Namespace(overrides=overrides))


def _hydras_parser() -> ArgumentParser:
    """One of its help texts is not a string, which Python 3.14 refuses as it checks them."""
    with patch.object(ArgumentParser, "_check_help", create=True):
        return get_args_parser()
