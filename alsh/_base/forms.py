"""Loads the compiled kernels, which an install without a compiler lacks. It needs no PyTorch."""

import os
import sys
import warnings
from functools import cache
from importlib import import_module
from typing import Any

native: Any
MISSING = ""
try:
    native = import_module("alsh._native")
except ImportError as error:
    native = None
    MISSING = f"the native kernel is not built ({error}); install GCC or Clang, and reinstall alsh"
    if sys.platform == "win32":
        MISSING = (
            "the native kernels cannot be built on Windows; for them, install alsh under WSL "
            "(https://learn.microsoft.com/windows/wsl/install)"
        )

PORTABLE = "portable"
FORMS: dict[str, int] = {} if native is None else native.forms()  # their floats to a vector


def form() -> str:
    """The best form whose results are right, unless ALSH_NATIVE_FORM names one."""
    return _first_right(os.environ.get("ALSH_NATIVE_FORM"))


@cache
def _first_right(wanted: str | None) -> str:
    """Each form is compared with the portable one before its first use."""
    if wanted and wanted not in FORMS:
        raise ValueError(f"ALSH_NATIVE_FORM must be one of {', '.join(FORMS)} here, not {wanted!r}")
    for name in [wanted] if wanted else FORMS:
        if name == PORTABLE or not (wrong := native.first_wrong_kernel(form=name)):
            return name
        warnings.warn(
            f"the {name} kernels give wrong {wrong} on this CPU, so slower ones are used",
            stacklevel=3,
        )
    return PORTABLE
