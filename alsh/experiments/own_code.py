"""A user's selector, model or activation, which a config names with Hydra's `_target_`.

Importing runs code. So a config that the user gave is followed, and a stored run only on request.
"""

import ast
import inspect
import sys
from collections.abc import Collection, Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cache
from importlib import invalidate_caches
from pathlib import Path
from types import ModuleType
from typing import Any

from alsh.experiments.errors import UserError
from alsh.experiments.storage import fingerprint

TARGET = "_target_"
_trusted: ContextVar[tuple[bool | Collection[str], ...]] = ContextVar("trusted", default=())


def targets_in(settings: Any) -> set[str]:
    """Every `_target_`, at any depth."""
    if isinstance(settings, Mapping):
        own = {str(settings[TARGET])} if TARGET in settings else set()
        return own.union(*map(targets_in, settings.values()))
    return set().union(*map(targets_in, settings)) if isinstance(settings, list | tuple) else set()


@contextmanager
def trusting(targets: bool | Collection[str] = True) -> Iterator[None]:
    """Within it, a stored run may import these targets, or with True whatever it names."""
    token = _trusted.set((*_trusted.get(), targets))
    try:
        yield
    finally:
        _trusted.reset(token)


def check_trusted(settings: Any, path: Path) -> None:
    """Refuses the settings of a stored run if they name code that the user has not asked for."""
    unasked = targets_in(settings)
    for allowed in _trusted.get():
        if allowed:
            unasked -= unasked if allowed is True else set(allowed)
    if unasked:
        raise UserError(
            f"{path} names {', '.join(map(repr, sorted(unasked)))}, and opening it would import and "
            "run that code. If you trust the file, add --trust-code, or in Python trust_code=True."
        )


def locate(target: object) -> Any:
    """The class or function, from an installed package or the working directory."""
    from hydra._internal.utils import _locate  # the public call also logs each failure

    if not isinstance(target, str) or "." not in target.strip("."):
        raise UserError(f"{TARGET} must be a module and a name, as in lab.Mine, not {target!r}")
    if (here := str(Path.cwd())) not in sys.path:
        sys.path.append(here)  # last, so that a stray file hides no package
    if target.partition(".")[0] not in sys.modules:
        invalidate_caches()
    try:
        found = _locate(target)
    except (ImportError, ValueError) as error:
        cause = error.__cause__ or error
        raise UserError(
            f"cannot import {target} from {here} or the installed packages: "
            f"{type(cause).__name__}: {cause}"
        ) from error
    if not callable(found):
        raise UserError(f"{target} is a {type(found).__name__}, not a class or a function")
    return found


def keywords_of(target: object) -> list[str]:
    """The names that it takes. A class with **kwargs takes those of its bases too."""
    found, names = locate(target), []
    bases = found.__mro__ if inspect.isclass(found) else ()
    for function in [vars(kind)["__init__"] for kind in bases if "__init__" in vars(kind)] or [
        found
    ]:
        parameters = inspect.signature(function).parameters.values()
        names += [p.name for p in parameters if p.kind in (p.POSITIONAL_OR_KEYWORD, p.KEYWORD_ONLY)]
        if not any(p.kind == p.VAR_KEYWORD for p in parameters):
            break
    return [name for name in dict.fromkeys(names) if name != "self"]


def instantiate(settings: Mapping[str, Any], kind: type, **more: Any) -> Any:
    """Calls the target with the other keys. What comes back must be a `kind`."""
    from hydra.errors import InstantiationException
    from hydra.utils import instantiate as by_hydra

    if "${" in repr(settings):  # Hydra would resolve it again, and a stored run could name code so
        raise UserError(f"the arguments of {settings[TARGET]} cannot hold the text ${{")
    for target in targets_in(settings):
        locate(target)
    try:
        made = by_hydra({**settings, **more}, _convert_="all")
    except InstantiationException as error:
        cause = error.__cause__ or error
        raise UserError(
            f"cannot make {settings[TARGET]}: {type(cause).__name__}: {cause}"
        ) from error
    if not isinstance(made, kind):
        raise UserError(
            f"{settings[TARGET]} gave a {type(made).__name__}, which is not a {kind.__name__}"
        )
    return made


def code_digests(settings: Any) -> dict[str, str]:
    """For each target in the user's own files, a digest that changes when its code does.

    It covers what the target uses of its own file, and the whole of the user's other files that
    those parts import. Comments, docstrings and layout do not count.
    """
    objects = {target: locate(target) for target in sorted(targets_in(settings))}
    modules = {target: inspect.getmodule(found) for target, found in objects.items()}
    return {
        target: _digest(module, getattr(objects[target], "__qualname__", target).partition(".")[0])
        for target, module in modules.items()
        if module and _is_the_users(module)
    }


def _is_the_users(module: ModuleType | None) -> bool:
    if module is None or not (file := getattr(module, "__file__", None)):
        return False
    package = module.__name__.partition(".")[0]
    installed = {"site-packages", "dist-packages"} & set(Path(file).parts)
    is_source = file.endswith(".py") and Path(file).is_file()
    return is_source and not installed and package not in {"alsh", *sys.stdlib_module_names}


@cache  # an edit during a long command changes the file, and not the code that is running
def _digest(module: ModuleType, name: str) -> str:
    return fingerprint(sorted(_code_behind(module, {name}, set())))


def _code_behind(module: ModuleType, names: set[str] | None, seen: set[str]) -> set[str]:
    """The module's statements that bear on `names`, or with None all of them."""
    seen.add(module.__name__)
    statements = _without_docstrings(ast.parse(Path(str(module.__file__)).read_bytes())).body
    needed = statements if names is None else []
    while names is not None and (
        more := [s for s in statements if s not in needed and _defined_by(s) & names]
    ):
        needed += more
        names = names | {n.id for s in more for n in ast.walk(s) if isinstance(n, ast.Name)}
    code = {ast.unparse(s) for s in needed if not isinstance(s, ast.Import | ast.ImportFrom)}
    for name in list(vars(module) if names is None else names):
        home = inspect.getmodule(vars(module).get(name))
        if home and home.__name__ not in seen and _is_the_users(home):
            code |= _code_behind(home, None, seen)
    for source in (s.module for s in needed if isinstance(s, ast.ImportFrom)):
        home = sys.modules.get(source or "")  # a constant does not know its module
        if home and home.__name__ not in seen and _is_the_users(home):
            code |= _code_behind(home, None, seen)
    return code


def _defined_by(statement: ast.stmt) -> set[str]:
    if isinstance(statement, ast.ClassDef | ast.FunctionDef):
        return {statement.name}
    names = set()
    for node in ast.walk(statement):
        if isinstance(node, ast.alias):
            names.add(node.asname or node.name.partition(".")[0])
        elif isinstance(node, ast.ClassDef | ast.FunctionDef):
            names.add(node.name)
        elif isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store):
            names.add(node.id)
    return names


def _without_docstrings(tree: ast.Module) -> ast.Module:
    for node in ast.walk(tree):
        if isinstance(node, ast.Module | ast.ClassDef | ast.FunctionDef):
            if ast.get_docstring(node) is not None:
                node.body = node.body[1:] or [ast.Pass()]
    return tree
