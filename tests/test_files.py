"""`replacing`, through which every file is saved."""

import os
import signal
import stat
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import pytest
from helpers import ROOT

from alsh._base.files import replacing


def write(path, content):
    with replacing(path) as file:
        file.write(content)


def test_a_failure_leaves_the_old_file_and_nothing_else(tmp_path):
    write(path := tmp_path / ("long" * 62), b"old")
    with pytest.raises(ZeroDivisionError), replacing(path) as file:
        file.write(b"half" * (1 // 0))
    assert path.read_bytes() == b"old" and list(tmp_path.iterdir()) == [path]
    with pytest.raises(FileNotFoundError, match=r"absent/file'"):
        write(tmp_path / "absent/file", b"")


def test_writers_do_not_mix_and_the_last_to_finish_wins(tmp_path):
    path = tmp_path / "file"
    with replacing(path) as slow:
        slow.write(b"slow")
        write(path, b"quick, and longer")
        assert path.read_bytes() == b"quick, and longer"
    assert path.read_bytes() == b"slow"
    contents = [bytes([i]) * (1000 + i) for i in range(40)]
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(lambda content: write(path, content), contents))
    assert path.read_bytes() in contents and list(tmp_path.iterdir()) == [path]


KILLED = """
import os, pathlib, sys
from alsh._base.files import replacing
with replacing(pathlib.Path(sys.argv[1])) as file:
    file.write(b"half"), file.flush(), os.kill(os.getpid(), 9)
"""


def test_the_next_save_removes_what_a_killed_writer_left(tmp_path):
    write(path := tmp_path / "file", b"old")
    assert subprocess.call([sys.executable, "-c", KILLED, path], cwd=ROOT) == -signal.SIGKILL
    assert path.read_bytes() == b"old" and len(list(tmp_path.iterdir())) == 2
    write(tmp_path / "other", b"")
    assert sorted(own.name for own in tmp_path.iterdir()) == ["file", "other"]


def test_permissions_and_links_are_treated_as_a_plain_write_treats_them(tmp_path):
    plain, path, soft, hard = (tmp_path / name for name in ("plain", "file", "soft", "hard"))
    plain.write_bytes(b"")
    soft.symlink_to(path)
    write(soft, b"through a link to nothing")
    assert path.stat().st_mode == plain.stat().st_mode
    path.chmod(0o640)
    owner = (12, 34) if os.geteuid() == 0 else (os.geteuid(), os.getegid())
    os.chown(path, *owner)
    write(soft, b"second")
    assert soft.is_symlink() and path.read_bytes() == b"second"
    hard.hardlink_to(path)
    write(path, b"3rd")
    assert hard.read_bytes() == b"3rd" and stat.S_IMODE(path.stat().st_mode) == 0o640
    assert (path.stat().st_uid, path.stat().st_gid) == owner
    if os.geteuid() != 0:
        plain.chmod(0o444)
        with pytest.raises(PermissionError):
            write(plain, b"refused")


def test_a_pipe_is_written_to_and_stays_a_pipe(tmp_path):
    os.mkfifo(pipe := tmp_path / "pipe")
    with ThreadPoolExecutor(1) as pool:
        read = pool.submit(pipe.read_bytes)
        write(pipe, b"content")
        assert read.result() == b"content" and pipe.is_fifo()
