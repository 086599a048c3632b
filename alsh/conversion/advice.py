"""Warns about converted layers that are placed where they will save little or lose much."""

import itertools
from collections.abc import Iterator

import torch
from torch import fx, nn
from torch.nn import functional as F

from alsh._base.checks import some_of
from alsh.graph.comparing import same_graph, ways_to_call
from alsh.graph.norms import is_norm
from alsh.graph.state import evaluating
from alsh.graph.tracing import UntraceableError, called_module, is_layer, trace
from alsh.graph.wiring import mixes_channels
from alsh.nn.conv import ALSHConv2d

_MIXING = {F.conv2d, F.conv_transpose2d, F.linear, torch.matmul, torch.einsum, "matmul"}
_SIZES = {"size", "dim", "shape", "ndim", "dtype", "device"}


def graph_if_any(model: nn.Module) -> fx.GraphModule | None:
    try:
        with evaluating(model):
            return None if is_layer(model) else trace(model, next(ways_to_call(model)))
    except UntraceableError:
        return None


def advice(model: nn.Module, names: list[str], before: fx.GraphModule | None) -> Iterator[str]:
    """About the layers in `names`. `before` is the graph from before they were converted."""
    after = None if before is None else graph_if_any(model)
    if before is not None and (after is None or not same_graph(before, after)):
        yield (
            f"{type(model).__name__}.forward acts differently once its layers are converted: it "
            "asks for their exact class, or for a size that was out of date"
        )
    layers = {model.get_submodule(name): name for name in names}
    pruned = {layer: name for layer, name in layers.items() if _prunes(layer)}
    last, normed = _by_order(model) if after is None else _by_graph(after)
    if found := [name for layer, name in pruned.items() if layer in last and name]:
        yield (
            f"the channels of {some_of(found)} {'seem to be' if after is None else 'are'} the "
            "model's output, so each skipped filter blanks a class or a feature map; name only "
            "the other layers in layers= or keep="
        )
    if found := [f"{name} ({normed[layer]})" for layer, name in pruned.items() if layer in normed]:
        yield (
            f"a norm stays behind {some_of(found)}. It makes skipped channels non-zero, so the "
            "next layer reads them all; for BatchNorm, call alsh.fold_batchnorm first"
        )


def _prunes(layer: nn.Module) -> bool:
    return isinstance(layer, ALSHConv2d) and getattr(layer.selector, "keep", 0) < 1


def _by_order(model: nn.Module) -> tuple[set[nn.Module], dict[nn.Module, str]]:
    """Without a graph: layers mostly run in the order in which they were made."""
    layers = [m for m in model.modules() if is_norm(m) or mixes_channels(m)]
    normed = {a: type(b).__name__ for a, b in itertools.pairwise(layers) if is_norm(b)}
    return set([m for m in layers if mixes_channels(m)][-1:]), normed


def _by_graph(root: fx.GraphModule) -> tuple[set[nn.Module], dict[nn.Module, str]]:
    """The layers that give the output's channels, and the kind of norm that follows a layer."""
    sources: dict[fx.Node, set[nn.Module]] = {}  # the layers whose channels a value carries
    direct: dict[fx.Node, set[nn.Module]] = {}  # the same, along a chain with no other input
    normed: dict[nn.Module, str] = {}
    for node in root.graph.nodes:
        module, inputs = called_module(root, node), node.all_input_nodes
        sources[node] = {layer for source in inputs for layer in sources[source]}
        direct[node] = direct[inputs[0]] if len(inputs) == 1 else set()
        kind = node.args[1] if node.target is getattr else node.target
        if norm := node.meta.get("norm"):
            normed |= {layer: norm[1] for source in inputs for layer in direct[source]}
        elif module is not None and any(map(mixes_channels, module.modules())):
            sources[node], inner = _by_order(module)
            direct[node] = sources[node]
            normed |= inner
        elif module is None and kind in _MIXING | _SIZES:
            sources[node] = direct[node] = set()
    return sources[root.graph.output_node()], normed
