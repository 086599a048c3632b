"""Replaces each stretch of a graph that a program can run by calls of regions."""

import operator
from collections.abc import Iterator
from itertools import groupby

from torch import fx

from alsh.graph import patterns
from alsh.graph.tracing import add_module, called_module
from alsh.inference.static.fusion import fuse
from alsh.inference.static.lowering import lower
from alsh.inference.static.narrowing import narrow
from alsh.inference.static.region import Region
from alsh.inference.static.spellings import simplify
from alsh.nn.conv import ALSHConv2d
from alsh.runtime.ops import Conv, Op

_LARGE_LINEAR = 2**21  # weights


def install_regions(root: fx.GraphModule, prefix: str) -> dict[str, str]:
    """Edits the graph. Returns a note for each layer whose skipped channels are filled in."""
    simplify(root)
    notes: dict[str, str] = {}
    lowered = dict(_lowered(root))
    sources = {node.name: node for node in root.graph.nodes}
    for known, group in groupby(list(root.graph.nodes), lambda node: node in lowered):
        nodes = list(group)
        ops = [op for node in nodes for op in lowered[node]] if known else []
        if any(isinstance(op, Conv) for op in ops):
            for op in ops:
                if isinstance(op, Conv):
                    op.name = prefix + op.name
            notes |= dict.fromkeys(_replace(root, nodes, ops, sources), "filled with zeros")
    return notes


def _lowered(root: fx.GraphModule) -> Iterator[tuple[fx.Node, list[Op]]]:
    """If any layer selects for each input, leaves out all that can share an active set."""
    modules = {node: called_module(root, node) for node in root.graph.nodes}
    layers = {node: layer for node, layer in modules.items() if isinstance(layer, ALSHConv2d)}
    dynamic = any(layer.selector.chooses_filters_by_input for layer in layers.values())
    layers = {node: layer for node, layer in layers.items() if not layer.selector.by_patch}
    sharing = set(layers) if dynamic else set()
    for node in root.graph.nodes:
        shared = any(source in sharing for source in node.all_input_nodes)
        if not shared and node not in sharing and (ops := lower(root, node)):
            yield node, ops
        elif node in layers or (shared and _passes_sets_on(root, node)):
            sharing.add(node)


def _passes_sets_on(root: fx.GraphModule, node: fx.Node) -> bool:
    return patterns.keeps_zero_channels(root, node, False) or patterns.flattens_images(root, node)


def _replace(
    root: fx.GraphModule, nodes: list[fx.Node], ops: list[Op], sources: dict[str, fx.Node]
) -> list[str]:
    """`sources` has the node that now gives each value that the operations name, and is kept so."""
    graph, inside = root.graph, set(nodes)
    read = {name for op in ops for name in op.inputs if name in sources}
    wanted = {node.name: node for node in nodes if not inside.issuperset(node.users)}
    ops, filled = narrow(ops, wanted, {name: sources[name].meta["shape"][1] for name in read})
    pieces = _split(fuse(ops, wanted))
    with graph.inserting_before(nodes[0]):
        for i, piece in enumerate(pieces):
            written = [op.output for op in piece]
            inputs = [*dict.fromkeys(n for op in piece for n in op.inputs if n not in written)]
            later = {name for other in pieces[i + 1 :] for op in other for name in op.inputs}
            outputs = [name for name in written if name in wanted or name in later]
            region = add_module(root, Region(piece, inputs, outputs))
            call = graph.call_module(region, tuple(sources[name] for name in inputs))
            for place, name in enumerate(outputs):
                sources[name] = graph.call_function(operator.getitem, (call, place))
    for name, node in wanted.items():
        sources[name].meta.update(node.meta)
        node.replace_all_uses_with(sources[name])
    for node in reversed(nodes):
        graph.erase_node(node)
    return filled


def _split(ops: list[Op]) -> list[list[Op]]:
    """Convolutions want a few images at a time, and a large linear layer wants the whole batch."""
    layers = [(i, op) for i, op in enumerate(ops) if isinstance(op, Conv)]
    large = [i for i, op in layers if op.linear and op.weight.numel() > _LARGE_LINEAR]
    return [ops[: large[0]], ops[large[0] :]] if large and large[0] > layers[0][0] else [ops]
