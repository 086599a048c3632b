"""The commands that take settings, as `alsh COMMAND` and scripts/ start them, with Hydra's flags."""

import sys
from argparse import Namespace
from collections.abc import Sequence
from contextlib import redirect_stdout
from functools import partial
from pathlib import Path

import yaml
from hydra._internal.utils import get_args_parser
from hydra.types import RunMode
from omegaconf import OmegaConf

from alsh.experiments.catalog import studies_for
from alsh.experiments.config import Source, load_config, plain, with_data
from alsh.experiments.errors import UserError
from alsh.experiments.launch import Multirun, Task, hydra_app, hydra_settings, run_once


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
    elif args.command in ("sweep", "search"):
        from alsh.experiments.sweep import search, sweep

        (sweep if args.command == "sweep" else search)(overrides, source)
    else:
        _launch(args, _task(args, names, source), overrides, source)


def source_of(args: Namespace) -> Source:
    path, extra = args.config_path, args.config_dir
    if path and not path.is_dir():  # Hydra itself looks beside the script
        path = Path(sys.argv[0]).parent / path
    for flag, folder in ((args.config_path, path), (args.config_dir, extra)):
        if folder and not folder.is_dir():
            raise UserError(f"there is no config folder {flag}")
    return Source(args.config_name, path and path.resolve(), extra and extra.resolve())


def group_help(args: Namespace) -> str:
    with hydra_app(source_of(args)) as app:
        groups = app.format_config_groups(lambda group: not group.startswith(("hydra", "studies")))
    return (
        f"== Configuration groups ==\nChoose with group=option.\n\n{groups}\n"
        "Any setting can be overridden, as in retrain.lr=0.01; --cfg job prints them all.\n"
        "Powered by Hydra (https://hydra.cc); --hydra-help has its own help."
    )


def _is_a_name(word: str, command: str) -> bool:
    """A table or a run, as opposed to an override."""
    if command == "plot-loss" and Path(word).exists():
        return True
    return command in ("reproduce", "plot-loss") and "=" not in word and word[:1] != "~"


def _task(args: Namespace, names: list[str], source: Source) -> Task:
    if args.command in ("reproduce", "bench"):
        studies = studies_for(
            ["networks", "bench", "runtimes"] if args.command == "bench" else names or ["thesis"]
        )
        from alsh.experiments.harness.runner import reproduce

        return partial(reproduce, studies, source=source)
    if args.command == "train":
        from alsh.experiments.commands import train

        return partial(train, baseline_only=args.baseline_only, source=source)
    if args.command == "report":
        from alsh.experiments.harness.build import report_profiles

        return partial(report_profiles, source=source)
    if args.command == "plot-loss":
        from alsh.experiments.harness.losses import plot_runs

        return partial(plot_runs, names, args.runs, args.smooth, args.out, source)
    return partial(_print_config, source)


def _launch(args: Namespace, task: Task, overrides: list[str], source: Source) -> None:
    with hydra_settings(overrides, source) as hydra:
        several = args.multirun or (hydra.mode == RunMode.MULTIRUN and not args.run)
    if not several:
        run_once(task, overrides, source)
        return
    jobs = Multirun.checked(overrides, source)
    if args.command == "train" and jobs.first.data.validation:
        from alsh.experiments.sweep import run_ranked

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
            app.show_cfg(source.name, overrides, args.cfg, args.package, args.resolve)
        elif args.info:
            app.show_info(args.info, source.name, overrides)
        elif args.shell_completion:
            app.shell_completion(source.name, overrides)
        else:
            app.hydra_help(source.name, get_args_parser(), Namespace(overrides=overrides))
