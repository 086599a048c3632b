"""Lets a program run the linear layers of a transformer, which take a row for each token."""

import math
import operator
from typing import Any

import torch
from torch import fx, nn

from alsh.graph import patterns
from alsh.graph.mutation import is_pinned
from alsh.inference.static.lowering import lower
from alsh.runtime.ops import Conv, Map

LEAST_WEIGHTS = 2**14  # of a layer; with fewer, the calls cost more than a kernel can save


def tokens_as_rows(root: fx.GraphModule) -> None:
    """Flattens the input of each chain of linear layers and activations, and unflattens its output."""
    graph = root.graph
    for first in list(graph.nodes):
        if not _is_large_linear(root, first):
            continue
        (x,), whole = first.all_input_nodes, first.meta
        with graph.inserting_before(first):
            sides = graph.call_function(
                operator.getitem, (graph.call_method("size", (x,)), slice(-1))
            )
            rows = graph.call_function(torch.flatten, (x, 0, -2))
        first.replace_input_with(x, rows)
        rows.meta, first.meta = _in_rows(x.meta), _in_rows(whole)
        last = first
        while len(last.users) == 1 and _has_tokens(then := next(iter(last.users))):
            before, then.meta = then.meta, _in_rows(then.meta)
            if then.all_input_nodes != [last] or not _takes_rows(root, then):
                then.meta = before
                break
            last, whole = then, before
        with graph.inserting_after(last):
            tokens = graph.call_function(torch.unflatten, (last, 0, sides))
        last.replace_all_uses_with(tokens, lambda user, own=tokens: user is not own)  # type: ignore[misc]
        tokens.meta = whole
        for added in (
            rows,
            tokens,
        ):  # or fx would register their functions as wrapped, for all traces
            added.meta.pop("is_wrapped", None)


def _has_tokens(node: fx.Node) -> bool:
    shape = node.meta.get("shape") or ()
    is_float = node.meta.get("dtype") == torch.float32
    return len(shape) > 2 and 0 not in shape and is_float and not is_pinned(node)


def _is_large_linear(root: fx.GraphModule, node: fx.Node) -> bool:
    if patterns.operation(root, node) is not nn.Linear or not _has_tokens(node):
        return False
    weight = root.get_submodule(str(node.target)).weight
    return isinstance(weight, torch.Tensor) and weight.is_cpu and weight.numel() >= LEAST_WEIGHTS


def _takes_rows(root: fx.GraphModule, node: fx.Node) -> bool:
    """Whether it does the same to each token, whatever the axes before that are."""
    if patterns.is_pass_through(root, node):
        return True
    ops = lower(root, node) or []
    is_curve = all(isinstance(op, Map) and op.scale is None for op in ops)
    return bool(ops) and (is_curve or all(isinstance(op, Conv) and op.linear for op in ops))


def _in_rows(meta: dict[str, Any]) -> dict[str, Any]:
    *before, width = meta["shape"]
    return meta | {"shape": (math.prod(before), width), "pinned": False}
