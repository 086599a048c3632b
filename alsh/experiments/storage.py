"""Versioned files that are replaced atomically and never run code when they are read."""

import hashlib
import io
import json
import pickle
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, BinaryIO

from alsh import __version__
from alsh._base.files import replacing
from alsh.experiments.commit import current_commit
from alsh.experiments.errors import UserError

FORMAT_VERSION = 1
STUDY_VERSION = 2  # of a study's record; 2 is a record of cells that add up


@contextmanager
def atomic_file(path: Path) -> Iterator[BinaryIO]:
    """`replacing`, with the folder made first and a failure put in the user's terms."""
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with replacing(path) as file:
            yield file
    except OSError as error:
        raise UserError(
            f"cannot write {path}: {error.strerror or error}. Earlier files are intact; "
            "once that is put right, the same command carries on."
        ) from error


def write_text(path: Path, text: str) -> None:
    with atomic_file(path) as file:
        file.write(text.encode())


def write_record(path: Path, record: dict[str, Any], version: int = FORMAT_VERSION) -> None:
    write_text(path, json.dumps({"format_version": version, **record}) + "\n")


def read_record(path: Path) -> dict[str, Any]:
    try:
        return _versioned(json.loads(path.read_bytes()), path)
    except (OSError, ValueError) as error:
        raise UserError(f"cannot read the record {path}: {error}") from error


def write_tensors(path: Path, content: dict[str, Any]) -> None:
    import torch

    # torch.save reports a full disk as an opaque RuntimeError, so it writes to memory first.
    buffer = io.BytesIO()
    torch.save({"format_version": FORMAT_VERSION, **content}, buffer)
    with atomic_file(path) as file:
        file.write(buffer.getbuffer())


def load_weights_only(path: Path) -> Any:
    import torch

    if not path.is_file():
        raise UserError(f"there is no file {path}")
    try:
        return torch.load(path, map_location="cpu", weights_only=True)
    except (OSError, RuntimeError, EOFError, LookupError, pickle.UnpicklingError) as error:
        raise UserError(
            f"cannot read {path}: it is damaged, or holds more than tensors and plain values"
        ) from error


def read_tensors(path: Path) -> dict[str, Any]:
    return _versioned(load_weights_only(path), path)


def fingerprint(content: Any) -> str:
    """A short digest of plain values that does not depend on the order of keys."""
    return hashlib.sha256(json.dumps(content, sort_keys=True).encode()).hexdigest()[:12]


def remembered(folder: Path, key: Any, work: Callable[[], Any]) -> Any:
    """Work whose result depends only on `folder` and `key` is done once for each release."""
    return remembered_record(folder, key, work)["value"]


def remembered_record(folder: Path, key: Any, work: Callable[[], Any]) -> dict[str, Any]:
    """The `value`, with the `commit` that worked it out."""
    path = folder / f"result-{fingerprint([__version__, key])}.json"
    if not path.exists():
        write_record(path, {"key": key, "commit": current_commit(), "value": work()})
    return read_record(path)


def file_digest(path: Path) -> str:
    try:
        with path.open("rb") as file:
            return hashlib.file_digest(file, "sha256").hexdigest()
    except OSError as error:
        raise UserError(f"cannot read {path}: {error.strerror}") from error


def _versioned(content: Any, path: Path) -> dict[str, Any]:
    if not isinstance(content, dict) or not isinstance(content.get("format_version"), int):
        raise UserError(f"{path} was not written by alsh: it has no format version")
    newest = STUDY_VERSION if "study" in content else FORMAT_VERSION
    if content["format_version"] > newest:
        raise UserError(
            f"{path} has format version {content['format_version']}, and this release reads "
            f"up to {newest}. Upgrade alsh."
        )
    return content
