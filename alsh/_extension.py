"""The compiled extension, which an install without a compiler lacks."""

import os
from importlib import import_module
from typing import Any

import torch

native: Any
try:
    native = import_module("alsh._native")
except ImportError as error:
    native = None
    MISSING = (
        f"the native kernel is not built ({error}); install a C++17 compiler and reinstall alsh"
    )

FORMS: dict[str, int] = {} if native is None else native.forms()


def form() -> str:
    """The best form that this CPU runs, unless ALSH_NATIVE_FORM names another."""
    name = os.environ.get("ALSH_NATIVE_FORM") or next(iter(FORMS))
    if name not in FORMS:
        raise ValueError(f"ALSH_NATIVE_FORM must be one of {', '.join(FORMS)} here, not {name!r}")
    return name


def call(function: str, *args: Any) -> None:
    getattr(native, function)(form(), torch.get_num_threads(), *args)
