"""The files under a folder or inside an archive. Archives are read in place, never unpacked."""

import bz2
import gzip
import io
import lzma
import os
import tarfile
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path, PurePosixPath
from typing import IO, Any

from alsh.experiments.errors import UserError

LARGEST_FILE = 4 * 2**30  # bytes, after decompression
DEEPEST_FOLDER = 12
ARCHIVE_SUFFIXES = (".tar.gz", ".tgz", ".tar", ".tar.bz2", ".tar.xz", ".zip")
COMPRESSED_SUFFIXES = (".gz", ".bz2", ".xz")

_DAMAGE = (OSError, EOFError, zlib.error, lzma.LZMAError, tarfile.TarError, zipfile.BadZipFile)
_DECOMPRESSORS: dict[bytes, Callable[..., Any]] = {
    b"\x1f\x8b\x08": gzip.open,
    b"BZh": bz2.open,
    b"\xfd7zXZ": lzma.open,
}


@dataclass(frozen=True)
class Entry:
    """One file, on disk or inside an archive."""

    path: PurePosixPath  # begins with the name of the folder or archive that was given
    shown: str
    opener: Callable[[], IO[bytes] | None]
    position: int = 0  # a compressed archive is fastest to read in this order

    def __str__(self) -> str:
        return self.shown

    @property
    def name(self) -> str:
        """In lower case, and without a compression suffix."""
        name = self.path.name.lower()
        return name.rpartition(".")[0] if name.endswith(COMPRESSED_SUFFIXES) else name

    def raw(self) -> bytes:
        with _readable(self.shown):
            file = self.opener()
            assert file is not None
            with file:
                return _read_bounded(file, self.shown)

    def read(self) -> bytes:
        """The content, decompressed if it is gzip, bzip2 or xz, whatever its name."""
        content = self.raw()
        for magic, decompressor in _DECOMPRESSORS.items():
            if content.startswith(magic):
                with _readable(self.shown), decompressor(io.BytesIO(content)) as file:
                    return _read_bounded(file, self.shown)
        return content


def is_archive(name: str) -> bool:
    return name.lower().endswith(ARCHIVE_SUFFIXES)


@contextmanager
def listing(path: Path) -> Iterator[list[Entry]]:
    """Every visible file. Entries of an archive can be read until the context ends."""
    if not path.exists():
        raise UserError(f"{path} does not exist")
    with ExitStack() as stack, _readable(str(path)):
        if path.is_dir():
            entries = _folder_entries(path)
        elif is_archive(path.name):
            entries = _archive_entries(path, stack)
        else:
            entries = [file_entry(path)]
        yield entries


def file_entry(path: Path) -> Entry:
    return Entry(PurePosixPath(path.name), str(path), lambda: path.open("rb"))


def _is_visible(name: str) -> bool:
    return not name.startswith(".") and name not in (
        "__MACOSX",
        "__pycache__",
        "@eaDir",
        "lost+found",
    )


def _folder_entries(root: Path) -> list[Entry]:
    entries = []

    def refuse(error: OSError) -> None:
        raise UserError(f"cannot list {error.filename}: {error.strerror}")

    for parent, folders, names in os.walk(root, followlinks=True, onerror=refuse):
        here = Path(parent)
        inside = PurePosixPath(root.absolute().name or "root", *here.relative_to(root).parts)
        above = {root.resolve(), *(p.resolve() for p in here.parents if p.is_relative_to(root))}
        if len(inside.parts) > DEEPEST_FOLDER:
            raise UserError(
                f"{here} is more than {DEEPEST_FOLDER} folders deep; name a nearer folder"
            )
        folders[:] = sorted(
            name
            for name in folders
            if _is_visible(name) and (here / name).resolve() not in (*above, here.resolve())
        )
        for name in sorted(filter(_is_visible, names)):
            entries.append(replace(file_entry(here / name), path=inside / name))
    return entries


def _archive_entries(path: Path, stack: ExitStack) -> list[Entry]:
    members: list[tuple[str, Callable[[], IO[bytes] | None]]]
    if path.suffix.lower() == ".zip":
        zipped = stack.enter_context(zipfile.ZipFile(path))
        if any(member.flag_bits & 1 for member in zipped.infolist()):
            raise UserError(f"{path} is encrypted; unpack it first")
        members = [
            (m.filename, partial(zipped.open, m)) for m in zipped.infolist() if not m.is_dir()
        ]
    else:
        tar = stack.enter_context(tarfile.open(path))  # noqa: SIM115
        members = [(m.name, partial(tar.extractfile, m)) for m in tar if m.isfile()]
    entries = []
    for position, (name, opener) in enumerate(members):
        inside = PurePosixPath(name)
        if inside.is_absolute() or ".." in inside.parts:
            raise UserError(f"{path} holds {name}, which points outside the archive")
        if all(map(_is_visible, inside.parts)):
            entries.append(Entry(path.name / inside, f"{name} in {path}", opener, position))
    return sorted(entries, key=lambda entry: entry.path)


@contextmanager
def _readable(shown: str) -> Iterator[None]:
    try:
        yield
    except _DAMAGE as error:
        cause = getattr(error, "strerror", None) or f"it is truncated or damaged ({error})"
        raise UserError(f"cannot read {shown}: {' '.join(cause.split())}") from error


def _read_bounded(file: IO[bytes], shown: str) -> bytes:
    chunks, total = [], 0
    while chunk := file.read(2**20):
        total += len(chunk)
        if total > LARGEST_FILE:
            raise UserError(f"{shown} holds more than {LARGEST_FILE} bytes, the limit for one file")
        chunks.append(chunk)
    return b"".join(chunks)
