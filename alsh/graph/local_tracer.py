"""A torch.fx tracer that other threads cannot notice.

fx's own patches nn.Module for the whole process. This one intercepts calls and parameters on the
traced model's own objects, and only for the thread that traces.
"""

import math
import os
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from types import FrameType, ModuleType
from typing import Any

from torch import Tensor, fx, nn
from torch.fx import _symbolic_trace as symbolic

from alsh.graph.known import is_known

# The wrappers of `_recording_functions` are shared, so traces take turns. A fork waits its turn too.
_turn = threading.RLock()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(
        before=_turn.acquire, after_in_parent=_turn.release, after_in_child=_turn.release
    )

_MODULE_CALL = nn.Module._call_impl.__code__
_MATH: Any = ModuleType("math")
vars(_MATH).update(
    {k: symbolic._create_wrapped_func(v) if callable(v) else v for k, v in vars(math).items()}
)


class LocalTracer(fx.Tracer):
    """Takes a module, and gives the graph that fx.Tracer would."""

    def trace(self, root: Any, concrete_args: Any = None) -> fx.Graph:
        self.root, self.graph = root, fx.Graph(tracer_cls=type(self))
        self.submodule_paths = self._modules = {m: name for name, m in root.named_modules()}
        self.tensor_attrs = {
            value: f"{path}.{name}".lstrip(".")
            for module, path in self.submodule_paths.items()
            for name, value in vars(module).items()
            if isinstance(value, Tensor)
        }
        self._thread, self._start = threading.get_ident(), sys._getframe()
        self._proxies: dict[str, fx.Proxy] = {}
        try:
            forward, args = self.create_args_for_root(type(root).forward, True, concrete_args)
            with _turn, _recording_functions(root), ExitStack() as stack:
                for module in self.submodule_paths:
                    stack.enter_context(self._intercepting(module))
                self.create_node("output", "output", (self.create_arg(forward(*args)),), {})
        finally:
            del self._start
        return self.graph

    def create_node(self, *args: Any, **kwargs: Any) -> fx.Node:
        frame: FrameType | None = sys._getframe()
        while frame is not None and frame is not self._start:
            if frame.f_code is _MODULE_CALL and frame.f_locals["self"] not in self._modules:
                raise NameError("module is not installed as a submodule")
            frame = frame.f_back
        return super().create_node(*args, **kwargs)

    @contextmanager
    def _intercepting(self, module: nn.Module) -> Iterator[None]:
        attributes = vars(module)
        parameters, compiled = attributes["_parameters"], attributes.get("_compiled_call_impl")
        if isinstance(parameters, dict):  # a scripted module's are not
            attributes["_parameters"] = _WatchedParameters(parameters, self._read)
        attributes["_compiled_call_impl"] = partial(self._called, module, compiled)
        try:
            yield
        finally:
            if attributes["_parameters"] is not parameters:
                assigned = dict(attributes["_parameters"].items())  # a forward may have changed it
                for name in parameters.keys() - assigned.keys():
                    del parameters[name]
                parameters.update(assigned)
                attributes["_parameters"] = parameters
            if compiled is None:
                del attributes["_compiled_call_impl"]
            else:
                attributes["_compiled_call_impl"] = compiled

    def _called(self, module: nn.Module, compiled: Any, /, *args: Any, **kwargs: Any) -> Any:
        if threading.get_ident() != self._thread:
            return (compiled or module._call_impl)(*args, **kwargs)
        return self.call_module(module, module._call_impl, args, kwargs)

    def _read(self, name: str, parameter: Any) -> Any:
        is_ours = threading.get_ident() == self._thread
        return self.getattr(name, parameter, self._proxies) if is_ours else parameter


class _WatchedParameters(dict[str, Any]):
    """`module.weight` looks in here. Listing the parameters still gives the real ones."""

    def __init__(self, parameters: dict[str, Any], read: Callable[[str, Any], Any]) -> None:
        super().__init__(parameters)
        self.read = read

    def __getitem__(self, name: str) -> Any:
        return self.read(name, super().__getitem__(name))


@contextmanager
def _recording_functions(root: nn.Module) -> Iterator[None]:
    """Lets the model's own code call `math`, and what torch.fx.wrap names, on traced values.

    For any other value the wrappers only call the function, so other threads get what they would.
    """
    patcher = symbolic._Patcher()
    try:
        symbolic._patch_wrapped_functions(patcher)
        for kind in {type(module) for module in root.modules() if not is_known(module)}:
            names = getattr(kind.forward, "__globals__", {})
            for name, value in list(names.items()) if patcher.visit_once(names) else ():
                if value is math:
                    patcher.patch(names, name, _MATH)
                elif type(value) is type(math.sqrt) and value.__module__ == "math":
                    patcher.patch(names, name, getattr(_MATH, value.__name__))
        yield
    finally:
        patcher.revert_all_patches()
