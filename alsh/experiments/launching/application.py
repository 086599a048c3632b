"""The Hydra application behind the commands. It imports little, so that `--help` is quick."""

import sys
from argparse import Namespace
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from hydra._internal.hydra import Hydra
from hydra.core.global_hydra import GlobalHydra
from hydra.errors import HydraException

from alsh.experiments.config.composing import Source
from alsh.experiments.errors import UserError


@contextmanager
def hydra_app(source: Source) -> Iterator[Hydra]:
    """Our Hydra, which for this while takes the place of any that the caller has."""
    outer = GlobalHydra.instance().hydra
    GlobalHydra.instance().clear()
    try:
        yield Hydra.create_main_hydra2("alsh", source.search_path())
    except HydraException as error:
        raise UserError(" ".join(str(error).split())) from error
    finally:
        GlobalHydra.instance().hydra = outer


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
