"""Loads the compiled kernels, which an install without a compiler lacks, and calls them."""

import os
from importlib import import_module
from typing import Any

import torch

from alsh import _threads  # noqa: F401 - every user of the kernels needs its care at a fork

native: Any
try:
    native = import_module("alsh._native")
except ImportError as error:
    native = None
    MISSING = f"the native kernel is not built ({error}); install GCC or Clang, and reinstall alsh"

FORMS: dict[str, int] = {} if native is None else native.forms()
# The kernels use PyTorch's own OpenMP threads. Where it has none, they run on one thread.
THREADED = native is not None and native.share_threads(library=torch._C.__file__)


def form() -> str:
    """The best form that this CPU runs, unless ALSH_NATIVE_FORM names another."""
    name = os.environ.get("ALSH_NATIVE_FORM") or next(iter(FORMS))
    if name not in FORMS:
        raise ValueError(f"ALSH_NATIVE_FORM must be one of {', '.join(FORMS)} here, not {name!r}")
    return name


def call(function: str, **arguments: Any) -> Any:
    """Run a native function in the chosen form, on as many threads as PyTorch uses."""
    return getattr(native, function)(form=form(), threads=torch.get_num_threads(), **arguments)
