"""Keeps the import paths and names of earlier releases working, for programs and for pickles."""

import sys
from collections.abc import Callable
from functools import cache
from importlib import import_module
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any


@cache
def _table() -> dict[str, str]:
    from importlib.resources import files  # slow to import, and alsh.runtime starts without it

    lines = (files("alsh") / "moved.txt").read_text().splitlines()
    pairs = (line.split() for line in lines if line and not line.startswith("#"))
    return {f"alsh.{old}": f"alsh.{new}" for old, new in pairs}


def old_names(module: str) -> Callable[[str], Any]:
    """A `__getattr__` for a module that once held other names or submodules."""

    def find(name: str) -> Any:
        if f"{module}.{name}" in _table():
            return import_module(f"{module}.{name}")
        if f"{module}:{name}" not in _table():
            if module in _table() and f"{_table()[module]}:{name}" in _table():  # it moved twice
                return old_names(_table()[module])(name)
            raise AttributeError(f"module {module!r} has no attribute {name!r}")
        home, _, new_name = _table()[f"{module}:{name}"].partition(":")
        return getattr(import_module(home), new_name or name)

    return find


class _MovedModules:
    """The last finder on `sys.meta_path`, so it is asked only for modules that do not exist."""

    def find_spec(self, name: str, *_: object) -> ModuleSpec | None:
        if not name.startswith("alsh.") or name not in _table():
            return None
        is_package = any(key.startswith(f"{name}.") for key in _table())
        return ModuleSpec(name, self, is_package=is_package)  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> None:
        """Python makes the usual one."""

    def exec_module(self, module: ModuleType) -> None:
        home, find = _table()[module.__name__], old_names(module.__name__)
        names = vars(import_module(home))
        vars(module).update({k: v for k, v in names.items() if not k.startswith("__")})
        for old in _table():
            if old.startswith(f"{module.__name__}:"):
                name = old.partition(":")[2]
                vars(module)[name] = find(name)
        vars(module)["__getattr__"] = find


def install() -> None:
    """Let the old paths be imported."""
    sys.meta_path.append(_MovedModules())  # type: ignore[arg-type]
