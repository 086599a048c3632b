"""The one way in which the project writes a file, so that a failure or a kill leaves the old one."""

import os
import shutil
import stat
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

_PARTIAL = ".alsh-{}.partial"


@contextmanager
def replacing(path: Path) -> Iterator[BinaryIO]:
    """Yield a file that takes the place of `path` only once it is whole and on disk.

    Of several writers, the last to finish wins. What a killed one leaves behind is removed by the
    next save in that folder. As with a plain `open`, links are followed, a file keeps its owner and
    permissions, and a read-only one is refused.

    A new file cannot stand in for a device, a file with several hard links, another user's file, or
    one in a folder that cannot be written. Those are overwritten, once the new content is whole.
    """
    with ExitStack() as stack:
        try:
            old = stack.enter_context(os.fdopen(os.open(path, os.O_WRONLY), "wb"))  # not cut short
        except FileNotFoundError:
            old = None
        target = Path(os.path.realpath(path))
        if partial := _stand_in(target, old, stack):
            with partial.open("wb") as file:
                yield file
                _to_disk(file)
            if old is not None:
                old.close()  # Windows replaces no open file
            partial.replace(target)
        else:
            assert old is not None
            with tempfile.TemporaryFile() as file:
                yield file
                _overwrite(old, file)


def _stand_in(target: Path, old: BinaryIO | None, stack: ExitStack) -> Path | None:
    """An empty file that differs from the old one only in name, or None if there can be none."""
    if old is None:
        try:
            return _new_partial(target.parent, stack)
        except OSError as error:  # the user has never heard of the partial file
            raise OSError(error.errno, error.strerror, str(target)) from None
    facts = os.fstat(old.fileno())
    if not stat.S_ISREG(facts.st_mode) or facts.st_nlink > 1 or os.path.ismount(target):
        return None
    try:
        partial = _new_partial(target.parent, stack)
        if (partial.stat().st_uid, partial.stat().st_gid) != (facts.st_uid, facts.st_gid):
            os.chown(partial, facts.st_uid, facts.st_gid)
    except PermissionError:
        return None
    with suppress(OSError):  # some file systems have no permissions
        shutil.copystat(target, partial)
    return partial


def _new_partial(folder: Path, stack: ExitStack) -> Path:
    """It is locked until `stack` closes, which tells other writers that its own is alive."""
    for other in folder.glob(_PARTIAL.format("*")):
        with suppress(OSError), other.open("r+b") as file:
            if _lock(file, wait=False):
                other.unlink()
    while True:
        partial = folder / _PARTIAL.format(os.urandom(8).hex())
        held = stack.enter_context(partial.open("xb"))
        stack.callback(partial.unlink, missing_ok=True)
        if not _lock(held, wait=True):
            held.close()
        if partial.exists():  # or another writer took it for abandoned, before it was locked
            return partial


def _lock(file: BinaryIO, wait: bool) -> bool:
    """False if another holds it, or if the system has no locks."""
    try:
        import fcntl

        fcntl.flock(file, fcntl.LOCK_EX | (0 if wait else fcntl.LOCK_NB))
    except (ImportError, OSError):
        return False
    return True


def _overwrite(old: BinaryIO, content: BinaryIO) -> None:
    size, facts = content.seek(0, os.SEEK_END), os.fstat(old.fileno())
    is_file = stat.S_ISREG(facts.st_mode)
    if is_file:
        _lock(old, wait=True)
        if size and hasattr(os, "posix_fallocate"):  # a full disk fails before a byte changes
            os.posix_fallocate(old.fileno(), 0, size)
    content.seek(0)
    shutil.copyfileobj(content, old)
    if is_file:
        old.truncate()
        _to_disk(old)


def _to_disk(file: BinaryIO) -> None:
    file.flush()
    os.fsync(file.fileno())
