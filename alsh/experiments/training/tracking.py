"""A W&B mirror of the local records, which can fail without harming the run."""

import os
import shlex
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from alsh.experiments.errors import UserError

_MODES = ("offline", "online", "disabled")
# What else WANDB_MODE may hold.
_OTHER_MODES = {"": "offline", "dryrun": "offline", "run": "online", "shared": "shared"}
_FINISH_SECONDS = 600


@dataclass(frozen=True)
class WandbSettings:
    """The keys of `wandb` in the config."""

    mode: str = "offline"
    project: str = "alsh"
    entity: str | None = None
    dir: str | None = None

    def __post_init__(self) -> None:
        if self.mode not in (*_MODES, *_OTHER_MODES):
            raise UserError(f"wandb.mode must be one of {', '.join(_MODES)}, not {self.mode!r}")


class Tracker:
    """One W&B run. After its first failure it warns and does nothing more."""

    def __init__(
        self, settings: WandbSettings, folder: Path, name: str | None, config: dict[str, Any]
    ) -> None:
        self._run: Any = None
        self._mode = _OTHER_MODES.get(settings.mode, settings.mode)
        if self._mode == "disabled":
            return
        folder = Path(settings.dir).expanduser() if settings.dir else folder
        os.environ.setdefault("WANDB_ERROR_REPORTING", "false")  # read at import
        with self._surviving():
            import wandb

            folder.mkdir(parents=True, exist_ok=True)
            quiet = wandb.Settings(
                silent=True,
                console="off",
                disable_git=True,
                x_disable_stats=True,
                x_disable_meta=True,
                login_timeout=30,
            )
            if hasattr(quiet, "finish_timeout"):  # older versions wait for the server without end
                quiet.finish_timeout = _FINISH_SECONDS
            self._run = wandb.init(
                mode=self._mode,  # type: ignore[arg-type]
                project=settings.project or WandbSettings.project,
                entity=settings.entity or None,
                name=name,
                dir=folder,
                config=config,
                reinit="create_new",
                settings=quiet,
            )

    def log(self, values: dict[str, Any], histograms: dict[str, list[int]] | None = None) -> None:
        if self._run is None:
            return
        with self._surviving():
            import wandb

            drawn = {
                name: wandb.Histogram(np_histogram=(np.array(counts), np.arange(len(counts) + 1)))
                for name, counts in (histograms or {}).items()
                if len(counts) <= wandb.Histogram.MAX_LENGTH
            }
            self._run.log(values | drawn)

    def __enter__(self) -> "Tracker":
        return self

    def __exit__(self, error_type: object, *_: object) -> None:
        if self._run is not None:
            with self._surviving():
                if self._mode == "offline":
                    command = shlex.join(["wandb", "sync", str(Path(self._run.dir).parent)])
                    print(f"W&B is offline. To upload this run: {command}", file=sys.stderr)
                self._run.finish(exit_code=0 if error_type is None else 1)

    @contextmanager
    def _surviving(self) -> Iterator[None]:
        try:
            yield
        except Exception as error:
            self._run = None
            print(f"W&B failed ({error}); going on with local records only", file=sys.stderr)


@contextmanager
def report_to_sweep(
    settings: WandbSettings, folder: Path
) -> Iterator[Callable[[dict[str, Any]], None]]:
    """Under a W&B agent, give the agent's run the final result, also when training is reused.

    The agent names its run through the environment. That is hidden while models train, so that the
    baseline and the retraining get runs of their own.
    """
    names = ("WANDB_SWEEP_ID", "WANDB_RUN_ID", "WANDB_SWEEP_PARAM_PATH")
    agent = {name: os.environ.pop(name) for name in names if name in os.environ}
    result: dict[str, Any] = {}
    try:
        yield result.update
    finally:
        os.environ.update(agent)
    if "WANDB_SWEEP_ID" in agent and result:
        if "wandb" in sys.modules:  # it has read the environment already
            sys.modules["wandb"].teardown()
        with Tracker(settings, folder, None, {}) as tracker:
            tracker.log(result)
