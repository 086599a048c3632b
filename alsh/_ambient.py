"""Keeps the caller's autocast, default device and TF32 settings from affecting our work."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from itertools import chain
from typing import Any

import torch
from torch import nn

CPU = torch.device("cpu")


def device_of(module: nn.Module) -> torch.device:
    return next((x.device for x in chain(module.parameters(), module.buffers())), CPU)


def ambient_is_set() -> bool:
    """A test that is cheap enough for every call. A default device is a function mode."""
    return torch._C._is_any_autocast_enabled() or torch._C._len_torch_function_stack() > 0


@contextmanager
def undisturbed(device: torch.device) -> Iterator[None]:
    """No autocast, and no default device other than the CPU or `device`."""
    with ExitStack() as stack:
        for kind in {"cpu", device.type}:
            if torch.amp.is_autocast_available(kind) and torch.is_autocast_enabled(kind):
                stack.enter_context(torch.autocast(kind, enabled=False))
        if torch.get_default_device().type not in ("cpu", device.type):
            stack.enter_context(CPU)
        yield


@contextmanager
def preparing(device: torch.device) -> Iterator[None]:
    """For building and checking a model: undisturbed, in full precision and without gradients.

    cuDNN convolves float32 as TF32 by default, whose 10 bits would fail any useful check.
    """
    backends: Any = torch.backends
    switches = [backends.mkldnn.conv, backends.mkldnn.matmul]
    if device.type == "cuda":
        switches += [backends.cudnn.conv, backends.cuda.matmul]
    with ExitStack() as stack:
        for switch in switches:
            if switch.fp32_precision in ("tf32", "bf16"):
                stack.callback(setattr, switch, "fp32_precision", switch.fp32_precision)
                switch.fp32_precision = "ieee"
        with undisturbed(device), torch.inference_mode(False), torch.no_grad():
            yield
