"""Telling whether a change to a model's layers has changed what its forward pass does."""

import inspect
import itertools
import operator
from collections.abc import Collection, Iterator
from typing import Any

import torch
from torch import Tensor, fx, nn

from alsh.graph.calls import Call, signature_of
from alsh.graph.tracing import called_module, is_plain


def ways_to_call(model: nn.Module) -> Iterator[Call]:
    """Stand-in calls: first with no optional argument, then with each combination of them set."""
    tensor, required, options = torch.empty(0), {}, {}
    positional: tuple[Tensor, ...] = ()
    for name, p in signature_of(model.forward).parameters.items():
        if p.default is not p.empty:
            options[name] = not p.default if isinstance(p.default, bool) else tensor
        elif p.kind is inspect.Parameter.KEYWORD_ONLY:
            required[name] = tensor
        elif p.kind is not p.VAR_KEYWORD and not (p.kind is p.VAR_POSITIONAL and positional):
            positional += (tensor,)
    if not positional and not required and options:  # the input itself is optional
        del options[name := next(iter(options))]
        required[name] = tensor
    for count in range(len(options) + 1):
        for names in itertools.combinations(options, count):
            yield Call(positional, required | {name: options[name] for name in names})


def same_graph(
    before: fx.GraphModule, after: fx.GraphModule, removed: Collection[fx.Node] = ()
) -> bool:
    """Apart from identities, and the nodes of `before` that were `removed`."""
    old, new = _steps(before, removed), _steps(after, ())
    return len(old) == len(new) and all(map(_same_step, old, new))


def _steps(root: fx.GraphModule, skipped: Collection[fx.Node]) -> list[tuple[str, Any]]:
    """Each node as text, with its constant."""
    numbers: dict[fx.Node, str] = {}
    steps: list[tuple[str, Any]] = []
    for node in root.graph.nodes:
        passes_on = node in skipped or is_plain(called_module(root, node), nn.Identity)
        if passes_on and node.all_input_nodes:
            numbers[node] = numbers[node.all_input_nodes[0]]
            continue
        numbers[node] = f"%{len(steps)}"
        arguments = fx.node.map_arg((node.args, node.kwargs), numbers.__getitem__)
        value = operator.attrgetter(node.target)(root) if node.op == "get_attr" else None
        steps.append((f"{node.op} {node.target} {arguments}", value))
    return steps


def _same_step(a: tuple[str, Any], b: tuple[str, Any]) -> bool:
    if isinstance(a[1], Tensor) and isinstance(b[1], Tensor) and a[1] is not b[1]:
        return a[0] == b[0] and (a[1].is_meta or torch.equal(a[1], b[1]))
    return a[0] == b[0] and a[1] is b[1]
