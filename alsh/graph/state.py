"""Noticing and undoing what a forward pass changes in a model."""

import sys
from collections import deque
from collections.abc import Iterator
from contextlib import contextmanager
from types import SimpleNamespace
from typing import Any

import torch
from torch import Tensor, nn

from alsh.graph.known import is_known, is_ours
from alsh.graph.randomness import same_random_numbers

_BOOKKEEPING = set(vars(nn.Module())) - {"_parameters", "_buffers", "_modules"}
_CONTAINERS = (dict, list, set, deque)


class Snapshot:
    """A record of a model's state, which can be put back after it has run.

    The attributes and buffers of a model's modules, and the containers that their code names.
    """

    def __init__(self, model: nn.Module) -> None:
        self._saved: dict[int, tuple[nn.Module | None, Any, Any]] = {}
        for module in model.modules():
            self._save(module, vars(module), deep=False)
            deep = module.training or not is_known(module)
            for name, value in vars(module).items():
                if name not in _BOOKKEEPING and (deep or name in ("_parameters", "_buffers")):
                    self._save(module, value, deep)
            if not is_known(module):
                for value in (*vars(type(module)).values(), *_named_by(module.forward)):
                    self._save(module, value, deep=False)
            for hook in (*module._forward_hooks.values(), *module._forward_pre_hooks.values()):
                for value in _named_by(hook):
                    self._save(None, value, deep=False)

    def _save(self, owner: nn.Module | None, value: Any, deep: bool) -> None:
        if id(value) in self._saved or isinstance(value, (nn.Module, nn.Parameter)):
            return
        if isinstance(value, _CONTAINERS):
            content = dict(value) if isinstance(value, dict) else list(value)
            self._saved[id(value)] = owner, value, content
        if not deep:
            return
        if isinstance(value, Tensor):
            if value.layout == torch.strided and not value.is_meta:
                self._saved[id(value)] = owner, value, value.detach().clone()
        elif isinstance(value, (*_CONTAINERS, tuple)):
            for item in value.values() if isinstance(value, dict) else value:
                self._save(owner, item, deep)
        elif _is_users_object(value):
            self._save(owner, vars(value), deep)

    def restore(self) -> set[nn.Module]:
        """Returns the modules whose state had changed."""
        changed = set()
        for owner, live, saved in self._saved.values():
            if isinstance(live, Tensor):
                if live.shape == saved.shape and bool(((live == saved) | (saved != saved)).all()):
                    continue
                live.data = saved.clone()
            elif _same_items(live, saved):
                continue
            else:
                if owner is not None and _differs_only_in_caches(owner, live, saved):
                    owner = None
                live.clear()
                (live.update if isinstance(live, (dict, set)) else live.extend)(saved)
            if owner is not None:
                changed.add(owner)
        return changed


def _same_items(live: Any, saved: Any) -> bool:
    if len(live) != len(saved):
        return False
    if isinstance(live, dict):
        return all(key in live and live[key] is value for key, value in saved.items())
    return all(a is b for a, b in zip(live, saved, strict=True))


def _differs_only_in_caches(owner: nn.Module, live: Any, saved: Any) -> bool:
    caches = getattr(owner, "caches", ()) if is_ours(owner) and isinstance(live, dict) else ()
    return bool(caches) and _same_items(
        *({k: v for k, v in items.items() if k not in caches} for items in (live, saved))
    )


def _is_users_object(value: Any) -> bool:
    package = type(value).__module__.partition(".")[0]
    foreign = package in sys.stdlib_module_names or package in ("torch", "alsh")
    users = package == "__main__" or not foreign or isinstance(value, SimpleNamespace)
    return users and hasattr(value, "__dict__") and not isinstance(value, type)


def _named_by(function: Any) -> Iterator[Any]:
    """The globals and captured variables that a function can reach directly."""
    if hasattr(function, "__code__"):
        yield from (function.__globals__.get(name) for name in function.__code__.co_names)
        for cell in function.__closure__ or ():
            try:
                yield cell.cell_contents
            except ValueError:  # not assigned yet
                continue


@contextmanager
def leaving_no_trace(model: nn.Module, device: torch.device) -> Iterator[set[nn.Module]]:
    """Afterwards, the yielded set holds the modules whose state had to be put back."""
    snapshot = Snapshot(model)
    changed: set[nn.Module] = set()
    try:
        with same_random_numbers(device, model):
            yield changed
    finally:
        changed |= snapshot.restore()


@contextmanager
def evaluating(model: nn.Module) -> Iterator[None]:
    """Evaluation mode for a while, and then each module's own mode again."""
    modes = {module: module.training for module in model.modules()}
    try:
        model.eval()
        yield
    finally:
        for module, mode in modes.items():
            module.training = mode
