"""Choosing between the native and torch back ends."""

import warnings
from collections.abc import Callable
from functools import cache

import torch
from torch import Tensor, nn

from alsh._base import extension
from alsh._base.checks import check_choice
from alsh.inference.dynamic.native_backend import NativeBackend, usual_choice
from alsh.inference.dynamic.stage import Backend, Epilogue
from alsh.inference.dynamic.torch_backend import TorchBackend

# From a layer, what follows it, and the height and width of its output for the example.
MakeBackend = Callable[[nn.Conv2d, Epilogue, tuple[int, ...]], Backend]


class BackendError(ValueError):
    """The back end that was asked for cannot run a layer. No fall-back hides this."""


def backend_maker(backend: str, example: Tensor) -> MakeBackend:
    """Checks the choice of back end, and returns the function that gives a layer its own."""
    check_choice("backend", backend, ("auto", "native", "torch"))
    if backend == "native" and extension.native is None:
        raise RuntimeError(extension.MISSING)
    if backend != "torch" and extension.native is not None:
        extension.form()  # refuses a bad ALSH_NATIVE_FORM
    if backend == "auto" and extension.native is None and example.is_cpu:
        _say_once(f"using the torch back end, because {extension.MISSING}")

    def make(conv: nn.Conv2d, epilogue: Epilogue, size: tuple[int, ...]) -> Backend:
        suits = conv.weight.is_cpu and conv.weight.dtype == torch.float32
        if backend == "native" and not suits:
            raise BackendError(
                f"the native back end runs float32 on the CPU, not {conv.weight.dtype} on "
                f"{conv.weight.device}; use backend='torch'"
            )
        if backend != "torch" and suits and extension.native is not None:
            return NativeBackend(conv, epilogue, usual_choice(conv, *size))
        return TorchBackend(conv, epilogue)

    return make


@cache
def _say_once(message: str) -> None:
    warnings.warn(message, stacklevel=5)
