"""torch.fx graphs that keep in-place operators, and leave the traced model as it was."""

import operator
from collections import OrderedDict
from collections.abc import Callable, Iterator
from dataclasses import is_dataclass
from typing import Any, TypeGuard, TypeVar

import torch
from torch import Tensor, fx, nn

from alsh.graph.calls import Call
from alsh.graph.checking import first_line
from alsh.graph.known import is_ours, kind_of
from alsh.graph.known_forwards import known_forward
from alsh.graph.local_tracer import LocalTracer
from alsh.graph.norms import as_batchnorm, has_activation, is_norm
from alsh.graph.randomness import Draws
from alsh.graph.state import leaving_no_trace

Module = TypeVar("Module", bound=nn.Module)

AUGMENTED = {
    getattr(operator, f"__i{name}__"): getattr(operator, f"__{name}__")
    for name in ("add", "sub", "mul", "truediv", "floordiv", "mod", "pow", "and", "or", "xor")
}


class UntraceableError(ValueError):
    """No graph is known to give what the model's forward pass gives."""


class _Proxy(fx.Proxy):
    """fx's own records `a += b` as `a + b`, which other readers of `a` would not see."""

    def __getattr__(self, name: str) -> Any:
        return _Attribute(self, name)

    def __setattr__(self, name: str, value: Any) -> None:
        if name == "data":
            raise UntraceableError("it assigns to a tensor's .data")
        super().__setattr__(name, value)


class _Attribute(_Proxy, fx.proxy.Attribute):
    pass


def _recording(function: Callable[..., Any]) -> Callable[..., Any]:
    return lambda *args: args[0].tracer.create_proxy("call_function", function, args, {})


for _function in (*AUGMENTED, operator.setitem):
    setattr(_Proxy, f"__{_function.__name__}__", _recording(_function))


class _FaithfulTracer(LocalTracer):
    """Also traces a graph's code again when it is unpickled."""

    def proxy(self, node: fx.Node) -> fx.Proxy:
        return _Proxy(node, self)

    def create_arg(self, a: Any) -> Any:
        if type(a) is OrderedDict:
            return self.create_node("call_function", OrderedDict, (self.create_arg(dict(a)),), {})
        if isinstance(a, OrderedDict) and is_dataclass(a):  # as transformers' outputs are
            return self.create_node("call_function", type(a), (), self.create_arg(dict(a)))  # type: ignore[arg-type]
        return super().create_arg(a)


class _Tracer(_FaithfulTracer):
    def __init__(
        self, call: Call, forward: Callable[..., Any], opaque: set[type], rewrites: bool
    ) -> None:
        super().__init__()
        self.call, self.forward, self.opaque, self.rewrites = call, forward, opaque, rewrites
        self.targets: dict[str, Any] = {}
        self.failed: nn.Module | None = None  # the innermost module whose code raised

    def create_args_for_root(self, root_fn: Any, is_module: bool, concrete_args: Any = None) -> Any:
        def placeholder(_: Tensor) -> fx.Proxy:
            return self.create_proxy("placeholder", f"x{len(self.graph.nodes)}", (), {})

        return self.call.map(placeholder).on, [self.forward]

    def is_leaf_module(self, m: nn.Module, module_qualified_name: str) -> bool:
        return is_layer(m) or has_hooks(m) or type(m) in self.opaque

    def call_module(self, m: Any, forward: Any, args: Any, kwargs: Any) -> Any:
        last = next(iter(reversed(self.graph.nodes)), None)
        out = self._call(m, forward, args, kwargs)
        if last is not None and is_norm(m):
            for node in _after(last):  # several, if the norm is traced through
                node.meta["norm"] = self.path_of_module(m), type(m).__name__
        return out

    def _call(self, m: Any, forward: Any, args: Any, kwargs: Any) -> Any:
        if not args and list(kwargs) == ["input"] and is_layer(m) and not is_altered(m):
            args, kwargs = (kwargs["input"],), {}
        norm = None if is_altered(m) or kwargs else as_batchnorm(m)
        if norm is not None and norm is not m and type(m) is not nn.SyncBatchNorm:
            name = self.path_of_module(m)
            self.targets[f"{name}.plain"] = norm
            out = self.create_proxy("call_module", f"{name}.plain", args, {})
            out.node.meta["stands_for"] = name
            return m.act(m.drop(out)) if has_activation(m) else out
        if self.rewrites and len(args) == 1 and not kwargs and not is_altered(m):
            forward = known_forward(m) or forward
        try:
            return super().call_module(m, forward, args, kwargs)
        except Exception:
            self.failed = m if self.failed is None else self.failed
            raise

    def collect_targets(self) -> None:
        """Takes over the constants, which fx has stored on the root."""
        for node in self.graph.nodes:
            if node.op in ("call_module", "get_attr") and node.target not in self.targets:
                self.targets[node.target] = operator.attrgetter(node.target)(self.root)


def _after(node: fx.Node) -> Iterator[fx.Node]:
    while (node := node.next).op != "root":
        yield node


def trace(
    model: nn.Module,
    call: Call | None = None,
    forward: Callable[..., Any] | None = None,
    rewrites: bool = False,
) -> fx.GraphModule:
    """The graph of `model.forward`, with an input for each tensor of `call`, or else just one.

    It shares the model's layers. A submodule that cannot be traced, has hooks or keeps state is one
    opaque node. With `rewrites`, some that are known to branch on a size are traced all the same.
    """
    call = Call((torch.empty(0),)) if call is None else call
    if not call.has_only_constants_and_tensors():
        raise UntraceableError("it takes an object that is no tensor, list, tuple or dict")
    opaque: set[type] = set()
    while True:
        tracer = _Tracer(call, forward or model.forward, opaque, rewrites)
        reason, culprits = _attempt(tracer, model)
        if reason is None:
            break
        kinds = {type(module) for module in culprits}
        if not kinds or model in culprits or kinds <= opaque:
            raise UntraceableError(reason)
        opaque |= kinds
    tracer.graph._tracer_cls = _FaithfulTracer
    for node in tracer.graph.nodes:
        node.type = None  # annotations need not be importable
    return fx.GraphModule(tracer.targets, tracer.graph)


def _attempt(tracer: _Tracer, model: nn.Module) -> tuple[str | None, set[nn.Module]]:
    """What went wrong, if anything, and in which modules."""
    with leaving_no_trace(model, torch.device("cpu")) as changed, Draws(model) as draws:
        attributes = set(vars(model))
        try:
            tracer.trace(model)
            tracer.collect_targets()
        except Exception as error:  # tracing runs the user's code, which can raise anything
            failed = set() if tracer.failed is None else {tracer.failed}
            return f"torch.fx cannot trace it: {first_line(error)}", failed
        if draws.used_generators():
            return "it draws random numbers that a graph would keep", set()
        for name in set(vars(model)) - attributes:
            if name.startswith("_tensor_constant"):
                delattr(model, name)
    if changed:
        names = sorted({type(module).__name__ for module in changed})
        return f"its forward changes the state of {', '.join(names)}", changed
    return None, set()


def is_layer(module: nn.Module) -> bool:
    """Whether a graph calls it as a whole, and does not look inside."""
    from_torch = kind_of(module).__module__.startswith(("torch.nn", "torch.ao.nn", "torch.jit"))
    container = isinstance(module, (nn.Sequential, nn.ModuleList, nn.ModuleDict))
    if type(module) is nn.Module:
        return False
    return isinstance(module, nn.Conv2d) or is_ours(module) or (from_torch and not container)


def called_module(root: nn.Module, node: fx.Node) -> nn.Module | None:
    """The module that the node calls, if it calls one."""
    return root.get_submodule(str(node.target)) if node.op == "call_module" else None


def add_module(root: nn.Module, module: nn.Module) -> str:
    """Registers `module` under a new name, for a node to call."""
    name = f"_{type(module).__name__.lower()}_{len(root._modules)}"
    while hasattr(root, name):
        name += "_"
    root.add_module(name, module)
    return name


def has_hooks(module: nn.Module) -> bool:
    """Whether anything is registered to run before or after its forward."""
    return bool(module._forward_hooks or module._forward_pre_hooks)


def has_own_methods(module: nn.Module) -> bool:
    """Whether this very object was given another forward than its class has."""
    return "forward" in vars(module) or "_conv_forward" in vars(module)


def is_altered(module: nn.Module) -> bool:
    """Whether a call may do something other than what its class does."""
    return has_hooks(module) or has_own_methods(module)


def is_plain(module: nn.Module | None, kind: type[Module]) -> TypeGuard[Module]:
    """Exactly this class and unaltered, so that its behaviour is known."""
    return module is not None and kind_of(module) is kind and not is_altered(module)


def exposed_modules(root: fx.GraphModule) -> set[nn.Module]:
    """Those that something other than their own nodes can reach: an opaque node, or a read."""
    exposed: set[nn.Module] = set()
    for node in root.graph.nodes:
        if node.op == "call_module":
            module = root.get_submodule(node.target)
            exposed.update(inner for inner in module.modules() if inner is not module)
        elif node.op == "get_attr":
            value = operator.attrgetter(node.target)(root)
            exposed.update(value.modules() if isinstance(value, nn.Module) else ())
            exposed.add(root.get_submodule(node.target.rpartition(".")[0]))
    return exposed
