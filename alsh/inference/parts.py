"""Optimizes a model's largest traceable submodules, where the whole cannot be traced.

A part takes the place of its module's `forward` only. So the code around it still finds the same
class, attributes, children and hooks, under every name that the module has.
"""

from collections.abc import Callable
from contextlib import ExitStack, suppress
from functools import partial
from typing import Any

import torch
from torch import fx, nn

from alsh.graph.calls import Call
from alsh.graph.copying import twin
from alsh.graph.known import own_layer
from alsh.graph.state import leaving_no_trace
from alsh.graph.tracing import UntraceableError, has_own_methods, is_layer
from alsh.inference.optimized import CallForm, Optimized, run_graph
from alsh.inference.static.tokens import LEAST_WEIGHTS
from alsh.nn.conv import why_unsupported

# From a module, its name and a call of it, to a checked graph of its forward.
Compile = Callable[[nn.Module, str, Call], tuple[fx.GraphModule, CallForm]]


@own_layer
class Part(nn.Module):
    """An optimized graph that stands in for the forward of one submodule."""

    module: nn.Module

    def __init__(
        self, name: str, module: nn.Module, graph: nn.Module, form: CallForm, example: Call
    ) -> None:
        super().__init__()
        self.name, self.graph, self.form = name, graph, form
        self.dtype = example.bound(form.signature).tensors()[0].dtype
        self.own_forward = vars(module).get("forward")
        vars(self)["module"] = module  # not a child: it belongs to the model
        self.training = False

    @property
    def original(self) -> Callable[..., Any]:
        """The forward that the module had."""
        return self.own_forward or partial(type(self.module).forward, self.module)  # type: ignore[union-attr]

    def forward(self, *args: Any, **kwargs: Any) -> Any:
        inputs = self.form.inputs(args, kwargs)
        # The code around may have switched gradients or autocast back on.
        special = torch.is_grad_enabled() or torch._C._is_any_autocast_enabled()
        if inputs is None or special or inputs[0].dtype != self.dtype:
            return self.original(*args, **kwargs)
        return run_graph(self.graph, inputs)

    def install(self, on: bool = True) -> None:
        """Take the place of the module's forward, or give it back."""
        attributes = vars(self.module)
        attributes.pop("forward", None)
        if on or self.own_forward:
            attributes["forward"] = self if on else self.own_forward


def has_work(module: nn.Module) -> bool:
    """Whether it is or holds a convolution, or a large linear layer, that a kernel could run."""
    if isinstance(module, Optimized):
        return False
    if isinstance(module, nn.Conv2d) and not why_unsupported(module):
        return True
    if type(module) is nn.Linear and module.in_features * module.out_features >= LEAST_WEIGHTS:
        return True
    return any(map(has_work, module.children()))


def opaque_modules(graph: fx.GraphModule, names: dict[nn.Module, str]) -> list[nn.Module]:
    """The model's own modules that a finished graph still calls."""
    called = (graph.get_submodule(n.target) for n in graph.graph.find_nodes(op="call_module"))
    return [module for module in called if module in names and has_work(module)]


def install_parts(
    whole: Optimized,
    pending: list[nn.Module],
    names: dict[nn.Module, str],
    example: Call,
    compile_part: Compile,
) -> dict[str, str]:
    """Adds to `whole.parts`, from the outside in. Returns why modules had to be split, by name."""
    seen: set[nn.Module] = set()
    reasons = {}
    while pending := [m for m in dict.fromkeys(pending) if m not in seen and has_work(m)]:
        seen.update(pending)
        calls, changed = _first_calls(whole, pending, example)
        inner: list[nn.Module] = []
        for module in pending:
            call, name = calls.get(module), names[module]
            compilable = not why_unsupported(module) or not is_layer(module)
            if call is None or not call.tensors() or not compilable:
                inner += module.children()
                continue
            try:
                if changed.intersection(module.modules()):
                    raise UntraceableError("its state changes when the model runs")
                graph, form = compile_part(module, name, call)
            except UntraceableError as error:
                reasons[name] = str(error)
                inner += module.children()
                continue
            part = Part(name, module, graph, form, call)
            part.install()
            whole.parts.append(part)
            inner += opaque_modules(graph, names)
        pending = inner
    return reasons


def alone(layer: nn.Module, name: str) -> nn.Module:
    """A model that is nothing but the layer's forward."""
    holder = nn.Sequential()
    holder.training = False
    holder._modules[name or "0"] = layer if has_own_methods(layer) else twin(layer)
    return holder


def _first_calls(
    whole: nn.Module, modules: list[nn.Module], example: Call
) -> tuple[dict[nn.Module, Call], set[nn.Module]]:
    """What each module's forward gets for the example, and the modules whose state changes."""
    calls: dict[nn.Module, Call] = {}

    def record(module: nn.Module, args: tuple[Any, ...], kwargs: dict[str, Any]) -> None:
        if module not in calls:
            calls[module] = Call(args, kwargs).clone()

    with leaving_no_trace(whole, example.tensors()[0].device) as changed, ExitStack() as hooks:
        for module in modules:
            hooks.enter_context(module.register_forward_pre_hook(record, with_kwargs=True))
        with suppress(Exception):  # if a part is the cause, the final check finds which
            example.clone().on(whole)
    return calls, changed
