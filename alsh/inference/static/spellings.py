"""Rewrites the long ways of writing an operation into the one node that the lowering knows."""

import operator
from typing import Any

import torch
from torch import fx

from alsh.graph import patterns
from alsh.inference.static.lowering import is_value
from alsh.inference.static.tokens import tokens_as_rows


def simplify(root: fx.GraphModule) -> None:
    """Rewrite the graph in place."""
    graph = root.graph
    tokens_as_rows(root)
    for node in list(graph.nodes):
        if node._erased or not node.args or not is_value(node):
            continue
        if patterns.is_pass_through(root, node) and is_value(node.args[0]):
            node.replace_all_uses_with(node.all_input_nodes[0])
            graph.erase_node(node)
        elif (call := _flattening(node) or _shuffling(node) or _chunk(node)) and is_value(
            call[1][0]
        ):
            before = node.all_input_nodes
            node.op, node.target, node.args, node.kwargs = "call_function", *call, {}
            _erase_unread(graph, before)


_Call = tuple[Any, tuple[Any, ...]] | None
_WITHOUT_EFFECT = (
    *("size", "view", "reshape", "transpose", "contiguous", "chunk"),
    *(getattr, operator.getitem, operator.floordiv, torch.transpose, torch.chunk),
)


def _erase_unread(graph: fx.Graph, nodes: list[fx.Node]) -> None:
    for node in nodes:
        known = node.op in ("call_function", "call_method") and node.target in _WITHOUT_EFFECT
        if known and not node._erased and all(_is_unread_item(user) for user in node.users):
            sources = node.all_input_nodes
            for unread in (*node.users, node):
                graph.erase_node(unread)
            _erase_unread(graph, sources)


def _is_unread_item(node: fx.Node) -> bool:
    return node.target is operator.getitem and not node.users


def _is_call(node: Any, name: str, arguments: int) -> bool:
    if not isinstance(node, fx.Node) or node.kwargs or len(node.args) != arguments:
        return False
    if node.op == "call_method":
        return node.target == name
    return node.op == "call_function" and node.target is getattr(torch, name, None)


def _is_reshape(node: Any, dims: int) -> bool:
    return _is_call(node, "view", dims + 1) or _is_call(node, "reshape", dims + 1)


def _is_size(value: Any, source: Any, axis: int) -> bool:
    """`source.size(axis)`, `source.size()[axis]` or `source.shape[axis]`."""
    if _is_call(value, "size", 2):
        return bool(value.args == (source, axis))
    if (
        not isinstance(value, fx.Node)
        or value.target is not operator.getitem
        or value.args[1] != axis
    ):
        return False
    whole: Any = value.args[0]
    asks = _is_call(whole, "size", 1) or (whole.target is getattr and whole.args[1] == "shape")
    return asks and whole.args[0] is source


def _flattening(node: fx.Node) -> _Call:
    source = node.args[0]
    if _is_reshape(node, 2) and _is_size(node.args[1], source, 0) and node.args[2] == -1:
        return torch.flatten, (source, 1)
    return None


def _shuffling(node: fx.Node) -> _Call:
    """x.view(n, groups, c // groups, h, w).transpose(1, 2).contiguous().view(n, c, h, w)."""
    turned: Any = node.args[0]
    turned = turned.args[0] if _is_call(turned, "contiguous", 1) else turned
    if not (
        _is_reshape(node, 4) and _is_call(turned, "transpose", 3) and turned.args[1:] == (1, 2)
    ):
        return None
    split = turned.args[0]
    if not _is_reshape(split, 5) or not isinstance(split.args[2], int) or split.args[2] < 1:
        return None
    source = split.args[0]
    for view in (split, node):
        sizes = zip((view.args[1], *view.args[-2:]), (0, 2, 3), strict=True)
        if not all(_is_size(value, source, axis) for value, axis in sizes):
            return None
    return torch.channel_shuffle, (source, split.args[2])


def _chunk(node: fx.Node) -> _Call:
    chunk: Any = node.args[0]
    if node.target is not operator.getitem or getattr(chunk, "target", None) not in (
        "chunk",
        torch.chunk,
    ):
        return None
    settings = dict(zip(("input", "chunks", "dim"), chunk.args, strict=False)) | chunk.kwargs
    source, count, place = settings["input"], settings["chunks"], node.args[1]
    if (
        settings.get("dim") != 1
        or not is_value(source)
        or not (isinstance(count, int) and isinstance(place, int))
    ):
        return None
    length = -(-source.meta["shape"][1] // count)
    return (
        (torch.narrow, (source, 1, place * length, node.meta["shape"][1])) if place >= 0 else None
    )
