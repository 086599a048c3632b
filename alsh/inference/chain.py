"""Whether an optimized model is nothing but programs, and a module that runs such programs."""

import operator
from collections import OrderedDict
from collections.abc import Iterable
from typing import Any

from torch import Tensor, fx, nn

from alsh._base.checks import some_of
from alsh.graph.calls import Call
from alsh.graph.known import own_layer
from alsh.graph.tracing import called_module
from alsh.inference.dynamic.compact_linear import CompactLinear
from alsh.inference.dynamic.stage import Stage
from alsh.inference.optimized import Optimized
from alsh.inference.static.region import Region
from alsh.nn.conv import ALSHConv2d
from alsh.runtime.wiring import Piece, Wiring


class NotWholeError(ValueError):
    """Some of the model runs in PyTorch. The message completes "because"."""


@own_layer
class Chain(nn.Module):
    """The graph of a model that was read without its class."""

    def __init__(self, regions: Iterable[Region], wiring: Wiring) -> None:
        super().__init__()
        self.regions, self.wiring = nn.ModuleList(regions), wiring
        self.training = self.regions.training = False

    def forward(self, *inputs: Tensor) -> Any:
        return self.wiring.run(list(self.regions), inputs)


def wiring_of(fast: Optimized, example: Call) -> Wiring:
    """For its programs, in the order of its modules."""
    graph = fast.body
    if isinstance(graph, Chain):
        return graph.wiring
    if fast.form is None or not isinstance(graph, fx.GraphModule):
        raise NotWholeError("its forward could not be made one graph, and stayed in PyTorch")
    nodes = list(graph.graph.nodes)
    numbers: dict[Any, int] = {node: i for i, node in enumerate(nodes) if node.op == "placeholder"}
    reads, count, left = [], len(numbers), []
    for node in nodes:
        if isinstance(region := called_module(graph, node), Region):
            reads.append([numbers.get(source, 0) for source in node.args])
            numbers |= {item: count + item.args[1] for item in node.users}
            count += len(region.outputs)
        elif not (node in numbers or node.op == "output" or _makes_outputs(node)):
            left.append(node)
    if left:
        raise NotWholeError(_what_stayed(graph, left))
    return Wiring(_inputs(fast, example), reads, _pieces(nodes[-1].args[0], numbers))


def _makes_outputs(node: fx.Node) -> bool:
    """As the tracer records an OrderedDict, or the outputs of a transformers model."""
    return isinstance(node.target, type) and issubclass(node.target, OrderedDict)


def _pieces(value: Any, numbers: dict[Any, int], key: str = "") -> list[Piece]:
    if value is None:
        return [Piece("none", key=key)]
    items: Any
    if isinstance(value, fx.Node):
        if value in numbers:
            return [Piece("value", numbers[value], key)]
        kind, items = "outputs", dict(*value.args, **value.kwargs)  # type: ignore[misc]
    elif isinstance(value, dict):
        kind, items = "dict", value
    elif isinstance(value, (list, tuple)):
        kind, items = "list" if isinstance(value, list) else "tuple", value
    else:
        raise NotWholeError(f"it returns a {type(value).__name__} beside its tensors")
    pairs = list(items.items()) if isinstance(items, dict) else [("", item) for item in items]
    if not all(isinstance(name, str) for name, _ in pairs):
        raise NotWholeError("it returns a dict whose keys are not all text")
    inner = [piece for name, item in pairs for piece in _pieces(item, numbers, name)]
    return [Piece(kind, len(pairs), key), *inner]


def _inputs(fast: Optimized, example: Call) -> dict[str, tuple[int, ...]]:
    call = example.bound(fast.signature)
    arguments = fast.signature.bind(*call.args, **call.kwargs).arguments
    names = {id(x): f"x{i}" for i, x in enumerate(call.args)}  # for those of *args
    names |= {id(x): name for name, x in (arguments | call.kwargs).items()}
    if not all(id(x) in names for x in call.tensors()):
        raise NotWholeError("it takes tensors inside a list or a dict")
    if not all(x.dim() in (2, 4) and x.numel() for x in call.tensors()):
        raise NotWholeError("it takes a tensor that is no batch of images or rows")
    return {names[id(x)]: tuple(x.shape) for x in call.tensors()}


def _what_stayed(graph: fx.GraphModule, nodes: list[fx.Node]) -> str:
    modules = {node: called_module(graph, node) for node in nodes}
    stages = [own for own in modules.values() if isinstance(own, Stage)]
    hashing = [
        s.name
        for s in stages
        if isinstance(s.conv, ALSHConv2d) and s.conv.selector.chooses_filters_by_input
    ]
    names = []
    for node, module in modules.items():
        if isinstance(module, (Stage, CompactLinear)):
            names.append(module.name)
        elif module is None and node.target is not operator.getitem:
            names.append(getattr(node.target, "__name__", str(node.target)))
        elif module is not None and not type(module).__module__.startswith("alsh.inference"):
            names.append(f"{node.target} ({type(module).__name__})")
    reason = f"these stayed in PyTorch: {some_of(dict.fromkeys(names or ['indexing']), 8)}"
    if hashing:
        reason += (
            f"; {some_of(hashing, 3)} choose their filters for each image, and of the selectors "
            "that hash, only 'patch' runs without PyTorch"
        )
    return reason
