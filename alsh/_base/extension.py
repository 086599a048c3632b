"""Calls the compiled kernels on PyTorch's threads."""

from typing import Any

import torch

from alsh._base import threads  # noqa: F401 - every user of the kernels needs its care at a fork
from alsh._base.forms import FORMS, MISSING, form, native

__all__ = ["FORMS", "MISSING", "THREADED", "call", "form", "native"]

# The kernels use PyTorch's own OpenMP threads. Where it has none, they run on one thread.
THREADED = native is not None and native.share_threads(library=torch._C.__file__)


def call(function: str, **arguments: Any) -> Any:
    """Run a native function in the chosen form, on as many threads as PyTorch uses."""
    return getattr(native, function)(form=form(), threads=torch.get_num_threads(), **arguments)
