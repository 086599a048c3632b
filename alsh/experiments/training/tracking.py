"""A W&B mirror of the local records, which can fail without harming the run."""

import os
import shlex
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any
from uuid import uuid4

import numpy as np

from alsh.experiments.commit import current_commit
from alsh.experiments.errors import UserError
from alsh.experiments.storage import write_text

_MODES = ("offline", "online", "disabled")
# What else WANDB_MODE may hold.
_OTHER_MODES = {"": "offline", "dryrun": "offline", "run": "online", "shared": "shared"}
_FINISH_SECONDS = 600
_offline_logs: ContextVar[list[Path]] = ContextVar("offline_logs")


@dataclass(frozen=True)
class WandbSettings:
    """The keys of `wandb` in the config."""

    mode: str = "offline"
    project: str = "alsh"
    entity: str | None = None
    dir: str | None = None
    name: str | None = None
    group: str | None = None
    tags: list[str] | str | None = None  # as text, with commas between them
    notes: str | None = None
    job_type: str | None = None
    save_model: bool = False

    def __post_init__(self) -> None:
        if self.mode not in (*_MODES, *_OTHER_MODES):
            raise UserError(f"wandb.mode must be one of {', '.join(_MODES)}, not {self.mode!r}")

    def with_defaults(self, **values: str | None) -> "WandbSettings":
        """Fills in the keys that the user has left empty."""
        filled: dict[str, Any] = {key: getattr(self, key) or value for key, value in values.items()}
        return replace(self, **filled)


class Tracker:
    """One W&B run, which starts when it first gets something. After a failure it only warns.

    Every metric is named `group/name`. With `resumable`, the run's id is kept in `folder`.
    """

    def __init__(
        self,
        settings: WandbSettings,
        folder: Path,
        name: str | None,
        config: dict[str, Any],
        resumable: bool = False,
    ) -> None:
        self.settings, self._folder = settings.with_defaults(name=name), folder
        self._config, self._resumable = config, resumable
        self._mode = _OTHER_MODES.get(settings.mode, settings.mode)
        self.is_on = self._mode != "disabled"
        self._run: Any = None

    @property
    def has_started(self) -> bool:
        """Whether anything was logged."""
        return self._run is not None

    def log(
        self,
        values: dict[str, Any],
        histograms: dict[str, list[int]] | None = None,
        step: int | None = None,
    ) -> None:
        """A `step` that follows training lets a resumed run carry on where it stopped."""

        def send(wandb: Any) -> None:
            drawn = {
                name: wandb.Histogram(np_histogram=(np.array(counts), np.arange(len(counts) + 1)))
                for name, counts in (histograms or {}).items()
                if len(counts) <= wandb.Histogram.MAX_LENGTH
            }
            self._run.log(values | drawn, step=step)

        self._attempt(send)

    def summarize(self, values: dict[str, Any]) -> None:
        """Final results, which W&B shows in its table of runs."""
        self._attempt(lambda _: self._run.summary.update(values))

    def log_table(self, name: str, columns: list[str], rows: list[list[Any]]) -> None:
        """As a table that W&B can sort and plot."""
        self._attempt(lambda wandb: self._run.log({f"tables/{name}": wandb.Table(columns, rows)}))

    def log_figure(self, path: Path) -> None:
        """An image file, under its own name."""
        self._attempt(lambda wandb: self._run.log({f"figures/{path.stem}": wandb.Image(str(path))}))

    def log_model(self, path: Path) -> None:
        """As an artifact, if the settings ask for that."""
        if self.settings.save_model:
            self._attempt(lambda _: self._run.log_artifact(path, path.parent.name, "model"))

    def _attempt(self, send: Callable[[Any], object]) -> None:
        if self.is_on:
            os.environ.setdefault("WANDB_ERROR_REPORTING", "false")  # read at import
            with self._surviving():
                import wandb

                if self._run is None:
                    self._start(wandb)
                send(wandb)

    def _start(self, wandb: Any) -> None:
        settings, commit = self.settings, current_commit()
        folder = Path(settings.dir).expanduser() if settings.dir else self._folder
        folder.mkdir(parents=True, exist_ok=True)
        quiet = wandb.Settings(
            silent=True,
            console="off",
            disable_git=True,  # it would look at the working folder, which may be another project
            x_disable_stats=True,
            x_disable_meta=True,
            login_timeout=30,
        )
        if hasattr(quiet, "finish_timeout"):  # older versions wait for the server without end
            quiet.finish_timeout = _FINISH_SECONDS
        tags = settings.tags.split(",") if isinstance(settings.tags, str) else settings.tags
        self._run = wandb.init(
            mode=self._mode,
            project=settings.project or WandbSettings.project,
            entity=settings.entity or None,
            name=settings.name,
            group=settings.group or None,
            tags=[tag.strip() for tag in tags or () if tag.strip()],
            notes=settings.notes or None,
            job_type=settings.job_type or None,
            id=self._kept_id() if self._resumable else None,
            # Offline, this goes into the log, and makes `wandb sync` add to the run with this id.
            resume="allow" if self._resumable and self._mode != "shared" else None,
            dir=folder,
            config=self._config | ({"commit": commit} if commit else {}),
            reinit="create_new",
            settings=quiet,
        )
        if self._resumable:
            self._run.define_metric("epoch", hidden=True)
            self._run.define_metric("*", step_metric="epoch")

    def _kept_id(self) -> str:
        path = self._folder / "wandb-id"
        if not path.exists():
            write_text(path, uuid4().hex[:12])
        return path.read_text().strip()

    def __enter__(self) -> "Tracker":
        return self

    def __exit__(self, error_type: object, *_: object) -> None:
        if self._run is not None:
            with self._surviving():
                if self._mode == "offline":
                    folder = Path(self._run.dir).parent
                    with one_offline_notice() as logs:
                        logs += sorted(folder.parent.glob(f"offline-run-*-{self._run.id}"))
                self._run.finish(exit_code=0 if error_type is None else 1)

    @contextmanager
    def _surviving(self) -> Iterator[None]:
        try:
            yield
        except Exception as error:
            self._run, self.is_on = None, False
            print(f"W&B failed ({error}); going on with local records only", file=sys.stderr)


@contextmanager
def one_offline_notice() -> Iterator[list[Path]]:
    """Collects the folders of offline logs, and at its end says once how to upload them all."""
    if (logs := _offline_logs.get(None)) is not None:
        yield logs
        return
    token = _offline_logs.set(logs := [])
    try:
        yield logs
    finally:
        _offline_logs.reset(token)
        if logs:
            print(f"W&B is offline. To upload: {_sync_command(logs)}", file=sys.stderr)


def _sync_command(logs: list[Path]) -> str:
    """It takes every start of a resumed run, and W&B puts those in order."""
    folders = list(dict.fromkeys(map(str, logs)))
    if len({log.name.rpartition("-")[2] for log in logs}) == 1:
        return shlex.join(["wandb", "sync", *folders])
    root = Path(os.path.commonpath([log.parent for log in logs]))
    shown = root.relative_to(Path.cwd()) if root.is_relative_to(Path.cwd()) else root
    find = ["find", f"./{shown}" if not shown.is_absolute() else str(shown)]
    return f"{shlex.join([*find, '-name', 'offline-run-*', '-prune'])} -exec wandb sync {{}} +"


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
