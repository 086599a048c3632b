"""A run's folder: its lock, record, checkpoint and finished model."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout

from alsh.experiments.commit import current_commit
from alsh.experiments.errors import UserError
from alsh.experiments.storage import fingerprint, read_record, write_record
from alsh.experiments.training.distributed import rank

Config = dict[str, Any]  # a run's settings as they were written, with the keys of schema.py


@dataclass(frozen=True)
class Run:
    """One stored training run.

    `config` holds all that decides the weights, the data's digest too, and names the folder.
    """

    root: Path
    label: str
    config: Config

    @property
    def name(self) -> str:
        return f"{self.label}-{fingerprint(self.config)}"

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

    def write_record(self, history: dict[str, Any]) -> None:
        record = {"name": self.name, "config": self.config, "commit": current_commit(), **history}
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
