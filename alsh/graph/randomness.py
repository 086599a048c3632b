"""Noticing that a model drew random numbers, and rewinding only the generators that it drew from.

The generators belong to the whole process. Rewinding one that another thread has moved would give
that thread the same numbers twice.
"""

import inspect
import random
import re
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from types import ModuleType
from typing import Any

import numpy as np
import torch
from torch import nn
from torch.overrides import TorchFunctionMode

from alsh.graph.known import is_known

_SAMPLERS = re.compile(
    r"rand(n|int|perm|om_)?(_like)?|(bernoulli|(log_)?normal|uniform|exponential|cauchy|geometric)_?"
    r"|multinomial|poisson|binomial|gumbel_softmax|_standard_gamma|_sample_dirichlet|fractional_.*"
)


class Draws(TorchFunctionMode):
    """Within it, finds which global generators this thread's run of `model` uses."""

    def __init__(self, model: nn.Module | None = None) -> None:
        super().__init__()
        self.model, self.sampled = model, False
        self.alone, self.before = threading.active_count() == 1, random_state()

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs, name = kwargs or {}, getattr(func, "__name__", "")
        if _SAMPLERS.fullmatch(name):
            self.sampled |= kwargs.get("generator") is None
        elif "dropout" in name or "rrelu" in name:
            self.sampled |= any(
                flag is True for flag in (*args, *map(kwargs.get, ("training", "train")))
            )
        return func(*args, **kwargs)

    def used_generators(self) -> set[str]:
        """Of "torch", "python" and "numpy". With no other thread, any that moved was used."""
        now = random_state()
        moved = {name for name, state in self.before.items() if state != now[name]}
        if self.alone and threading.active_count() == 1:
            return moved
        named = (
            _generators_named_by(self.model)
            if self.model is not None and moved - {"torch"}
            else set()
        )
        return moved & (named | ({"torch"} if self.sampled else set()))


def random_state() -> dict[str, Any]:
    """The state of each global generator on the CPU, for comparing."""
    legacy: Any = np.random.get_state()
    return {
        "torch": torch.get_rng_state().numpy().tobytes(),
        "python": random.getstate(),
        "numpy": (legacy[1].tobytes(), legacy[2]),
    }


@contextmanager
def same_random_numbers(device: torch.device, model: nn.Module | None = None) -> Iterator[None]:
    """Rewinds the generators that `model` draws from, so that each run gets the same numbers."""
    on_cpu, python, numpy = torch.get_rng_state(), random.getstate(), np.random.get_state()
    home = None if device.type in ("cpu", "meta") else torch.get_device_module(device)
    on_device = home and home.get_rng_state(device)
    draws = Draws(model)
    try:
        with draws:
            yield
    finally:
        used = draws.used_generators()
        if "torch" in used:
            torch.set_rng_state(on_cpu)
        if "python" in used:
            random.setstate(python)
        if "numpy" in used:
            np.random.set_state(numpy)
        if home and draws.sampled:
            home.set_rng_state(on_device, device)


def _generators_named_by(model: nn.Module) -> set[str]:
    """Python's and NumPy's draws cannot be watched for one thread, so the model's code is read."""
    pending: list[Any] = []
    for module in model.modules():
        pending += [*module._forward_hooks.values(), *module._forward_pre_hooks.values()]
        if not is_known(module):
            own = (kind for kind in type(module).__mro__ if kind not in nn.Module.__mro__)
            pending += [value for holder in (module, *own) for value in vars(holder).values()]
    found, seen = set(), set()
    while pending:
        function: Callable[..., Any] = getattr(item := pending.pop(), "__func__", item)
        if not inspect.isfunction(function) or function in seen or function.__name__ == "__init__":
            continue
        seen.add(function)
        names = function.__code__.co_names
        for value in map(function.__globals__.get, names):
            owner = value if isinstance(value, ModuleType) else getattr(value, "__self__", None)
            if owner is random or isinstance(owner, random.Random):
                found.add("python")
            elif (
                owner is np.random
                or isinstance(owner, np.random.RandomState)
                or (owner is np and "random" in names)
            ):
                found.add("numpy")
            elif getattr(value, "__globals__", None) is function.__globals__:
                pending.append(value)  # a helper in the same file
    return found
