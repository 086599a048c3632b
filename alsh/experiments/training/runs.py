"""A run's folder: its lock, record, checkpoint and finished model."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout

from alsh.experiments.commit import current_commit
from alsh.experiments.errors import UserError
from alsh.experiments.storage import fingerprint, read_record, write_record
from alsh.experiments.training.distributed import rank

Config = dict[str, Any]  # a run's settings as they were written, with the keys of schema.py


def identity(config: Config) -> Config:
    """The config without the path of its weights, whose digest it has."""
    if "weights_digest" not in config:
        return config
    return config | {"model": config["model"] | {"weights": "file"}}


@dataclass(frozen=True)
class Run:
    """One stored training run.

    `config` holds all that decides the weights, the data's digest too, and names the folder.
    """

    root: Path
    label: str
    config: Config
    stored_as: str | None = field(default=None, compare=False)  # its name in an earlier release
    hardware: str | None = field(default=None, compare=False)  # that this process would train on

    @classmethod
    def find(cls, root: Path, label: str, config: Config, hardware: str | None = None) -> "Run":
        """Up to 0.3.0 the path of the weights was part of a run's name. Those runs keep theirs."""
        run = cls(root, label, config, hardware=hardware)
        if "weights_digest" not in config or run.is_finished():
            return run
        same = [old for old in run.relatives() if identity(old.config) == identity(config)]
        names = [run.name, *(old.name for old in same), f"{label}-{fingerprint(config)}"]
        begun = [replace(run, stored_as=name) for name in names if (root / name).exists()]
        return max(begun, key=lambda r: (r.is_finished(), r.checkpoint_path.exists()), default=run)

    def relatives(self) -> Iterator["Run"]:
        """The stored runs of the same model, data set and method."""
        for path in sorted(self.root.glob(f"{self.label}-{'?' * 12}/record.json")):
            with suppress(UserError, KeyError):  # one bad file should not stop other runs
                yield Run(self.root, self.label, read_record(path)["config"], path.parent.name)

    @property
    def name(self) -> str:
        return self.stored_as or f"{self.label}-{fingerprint(identity(self.config))}"

    @property
    def folder(self) -> Path:
        return self.root / self.name

    @property
    def checkpoint_path(self) -> Path:
        return self.folder / "checkpoint.pt"

    @property
    def model_path(self) -> Path:
        return self.folder / "model.pt"

    def is_finished(self) -> bool:
        return self.model_path.exists()

    def read_record(self) -> dict[str, Any]:
        return read_record(self.folder / "record.json")

    def commits(self) -> list[str | None]:
        """Those that trained it, in order. A resumed or continued run may have several."""
        if not (self.folder / "record.json").exists():
            return []
        record = self.read_record()
        return [*record.get("earlier_commits", []), record.get("commit")]

    def write_record(self, history: dict[str, Any], after: "Run | None" = None) -> None:
        """`after` is the run that this one continues."""
        record = {"name": self.name, "config": self.config, "commit": current_commit(), **history}
        record |= {"hardware": self.hardware} if self.hardware else {}
        if earlier := [c for c in (after or self).commits() if c != record["commit"]]:
            record["earlier_commits"] = earlier
        write_record(self.folder / "record.json", record)

    @contextmanager
    def locked(self) -> Iterator[None]:
        """Wait for any other process in this folder. The system frees a killed process's lock."""
        if rank() != 0:
            yield
            return
        lock = FileLock(self.folder / ".lock")
        try:
            self.folder.mkdir(parents=True, exist_ok=True)
            lock.acquire(timeout=0)
        except Timeout:
            print(f"Waiting for another process that is training {self.name}", flush=True)
            lock.acquire()
        except OSError as error:
            raise UserError(f"cannot write to {self.folder}: {error.strerror}") from error
        try:
            for left_by_a_kill in self.folder.glob(".*.partial"):
                left_by_a_kill.unlink()
            yield
        finally:
            lock.release()
