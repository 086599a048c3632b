"""Runs one measurement in a fresh process, if wanted with every library held to AVX2."""

import json
import os
import subprocess
import sys
import tempfile
from collections.abc import Callable
from contextlib import suppress
from importlib import import_module
from importlib.resources import as_file, files
from pathlib import Path
from typing import Any

from alsh._base import extension
from alsh.experiments.errors import UserError

_AVX2_SWITCHES = {
    "ALSH_NATIVE_FORM": "avx2",
    "ATEN_CPU_CAPABILITY": "avx2",
    "MKL_ENABLE_INSTRUCTIONS": "AVX2",
    "ONEDNN_MAX_CPU_ISA": "AVX2",
}
_HAVE_NO_SWITCH = ("onnxruntime", "ncnn")  # to leave AVX-512 unused


def held_peers(peers: list[str]) -> list[str]:
    """In a process that is held to AVX2: those that keep to it. Not every system can hide the rest."""
    is_hidden = "avx512" not in extension.FORMS
    return [peer for peer in peers if is_hidden or not peer.startswith(_HAVE_NO_SWITCH)]


def isolated(function: Callable[..., Any], *arguments: Any, avx2: bool = False) -> Any:
    """`function` must be importable. Its arguments and result travel as JSON."""
    with tempfile.TemporaryDirectory() as name:
        folder, environment = Path(name), dict(os.environ)
        if avx2:
            environment |= _AVX2_SWITCHES | _preload(folder)
        message = folder / "message.json"
        message.write_text(json.dumps([function.__module__, function.__name__, arguments]))
        status = subprocess.run(
            [sys.executable, "-m", __name__, message], env=environment
        ).returncode
        if status:
            raise UserError(f"the measuring process ended with status {status}")
        answer = json.loads(message.read_text())
    if "refused" in answer:
        raise UserError(answer["refused"])
    return answer["result"]


def _preload(folder: Path) -> dict[str, str]:
    """Nothing where it cannot be built. The measurement finds out whether it took effect."""
    library = folder / "hide_avx512.so"
    with as_file(files(__package__) / "hide_avx512.c") as source, suppress(OSError):
        subprocess.run(
            ["cc", "-O1", "-shared", "-fPIC", source, "-o", library], capture_output=True
        )
    return {"LD_PRELOAD": str(library)} if library.exists() else {}


def _serve(message: Path) -> None:
    module, name, arguments = json.loads(message.read_text())
    try:
        answer = {"result": getattr(import_module(module), name)(*arguments)}
    except UserError as error:
        answer = {"refused": str(error)}
    message.write_text(json.dumps(answer))


if __name__ == "__main__":
    _serve(Path(sys.argv[1]))
