"""Folding BatchNorm into the convolution before it."""

import itertools
import warnings
from collections import OrderedDict, defaultdict
from collections.abc import Iterator
from typing import Any, TypeVar

import torch
from torch import fx, nn

from alsh._base.ambient import device_of, preparing
from alsh._base.checks import some_of
from alsh.graph.calls import Call
from alsh.graph.checking import Check, passing_subset
from alsh.graph.comparing import same_graph, ways_to_call
from alsh.graph.copying import bake_weights, copy_model, has_computed_weights, twin
from alsh.graph.known import SameConv2d
from alsh.graph.norms import as_batchnorm, has_activation, is_norm
from alsh.graph.tracing import (
    UntraceableError,
    called_module,
    exposed_modules,
    is_altered,
    is_layer,
    is_plain,
    trace,
)

Model = TypeVar("Model", bound=nn.Module)
Pair = tuple[str, str]  # the names of a convolution and of its norm

_NOT_FIXED = "this {} is not known to be a fixed scale and shift"
_NOT_PLAIN = "it follows a {} that is not a plain Conv2d"
_MOST_CALLS = 16  # combinations of optional arguments, each of which may take another path


def fold_batchnorm(model: Model, example_input: Any = None) -> Model:
    """A copy in evaluation mode, with each BatchNorm2d that follows a plain Conv2d merged into it.

    Fold before `convert`: BatchNorm's shift makes a skipped channel non-zero, so the next layer
    has to read it. A folded BatchNorm becomes nn.Identity, or its activation if it has one, and
    layer names stay as they were. A warning names the norms that stay.

    A pair is folded only if the model's graph is otherwise the same afterwards. With
    `example_input`, the outputs are compared too, and pairs are also found where tracing fails.
    """
    folded, left = fold_quietly(model, example_input)
    if left:
        by_reason = defaultdict(list)
        for name, reason in left.items():
            by_reason[reason].append(name)
        listed = "; ".join(f"{some_of(names)} ({reason})" for reason, names in by_reason.items())
        warnings.warn(f"not folded: {listed}", stacklevel=2)
    return folded


def fold_quietly(
    model: Model, example_input: Any = None, same_padded: bool = False
) -> tuple[Model, dict[str, str]]:
    """As `fold_batchnorm`, but returns why each remaining norm stays, in place of the warning.

    `same_padded` folds into timm's Conv2dSame too. Users' state dicts still have those norms.
    """
    folded = copy_model(model)
    with preparing(device_of(folded)):
        folded.eval()
        example = None if example_input is None else Call.from_example(model, example_input)
        check = None if example is None else Check(copy_model(folded), example)
        return folded, _fold(folded, example, check, same_padded)


def fold_graph(root: fx.GraphModule) -> None:
    """Changes the graph, and none of the layers that it shares with its model."""
    pairs, _ = _find_pairs(root)
    for conv, nodes in pairs.items():
        merged = twin(root.get_submodule(conv))
        _merge(merged, root.get_submodule(str(nodes[0].target)))
        root.set_submodule(conv, merged)
        for node in nodes:
            node.replace_all_uses_with(node.all_input_nodes[0])
            root.graph.erase_node(node)


def _merge(conv: Any, norm: Any) -> None:
    """In float32 or better. The parameters are new, because the old ones may be tied."""
    norm, weight = as_batchnorm(norm), conv.weight
    dtype = torch.promote_types(weight.dtype, torch.float32)
    scale = (norm.running_var.to(dtype) + norm.eps).rsqrt()
    scale = scale if norm.weight is None else scale * norm.weight
    bias = ((0 if conv.bias is None else conv.bias) - norm.running_mean.to(dtype)) * scale
    bias = bias if norm.bias is None else bias + norm.bias
    trains = (weight if conv.bias is None else conv.bias).requires_grad
    conv.weight = nn.Parameter((weight * scale.view(-1, 1, 1, 1)).to(weight), weight.requires_grad)
    conv.bias = nn.Parameter(bias.to(weight), trains)


def _name(node: fx.Node) -> str:
    return node.meta.get("stands_for", node.target)


def _find_pairs(root: fx.GraphModule) -> tuple[dict[str, list[fx.Node]], dict[str, str]]:
    """For each convolution that can take its norm, the norm's calls. For other norms, why not."""
    calls = defaultdict(list)
    for node in root.graph.find_nodes(op="call_module"):
        calls[node.target].append(node)
    exposed, pairs, left = exposed_modules(root), {}, {}
    for node in root.graph.nodes:  # norms that were traced through
        follows = any(isinstance(called_module(root, s), nn.Conv2d) for s in node.all_input_nodes)
        if follows and "norm" in node.meta and node.op != "call_module":
            name, kind = node.meta["norm"]
            left[name] = _NOT_FIXED.format(kind)
    for target, nodes in calls.items():
        norm = root.get_submodule(target)
        sources = [source for node in nodes for source in node.all_input_nodes]
        convs = [s for s in sources if isinstance(called_module(root, s), nn.Conv2d)]
        if not convs or not is_norm(norm):
            continue
        conv, name = root.get_submodule(convs[0].target), _name(nodes[0])
        if is_altered(norm) or as_batchnorm(norm) is None:
            left[name] = _NOT_FIXED.format(type(norm).__name__)
        elif not (is_plain(conv, nn.Conv2d) or is_plain(conv, SameConv2d)):
            left[name] = _NOT_PLAIN.format(type(conv).__name__)
        elif set(sources) != set(calls[convs[0].target]) or len(sources) != len(nodes):
            left[name] = "it or its convolution is also used without the other"
        elif any(len(source.users) > 1 for source in sources):
            left[name] = "something else reads the convolution's output"
        elif conv in exposed or norm in exposed:
            left[name] = "other code reads its or the convolution's weights"
        else:
            pairs[convs[0].target] = nodes
    return pairs, left


class _Folds:
    """Folds that can be undone. Layers change in place, so every name for them follows."""

    def __init__(self, model: nn.Module) -> None:
        self.model = model
        self.undo: list[tuple[nn.Module, type, dict[str, Any]]] = []

    def set_to(self, pairs: list[Pair]) -> None:
        while self.undo:
            layer, kind, attributes = self.undo.pop()
            layer.__class__, layer.__dict__ = kind, attributes
        for names in pairs:
            conv, norm = map(self.model.get_submodule, names)
            merged = twin(conv)
            _merge(merged, norm)
            rest: nn.Module = nn.Identity()
            if has_activation(norm):
                rest = nn.Sequential(OrderedDict(drop=norm.drop, act=norm.act))  # type: ignore[arg-type]
            rest.training = False
            merged._load_state_dict_pre_hooks = conv._load_state_dict_pre_hooks
            self.become(conv, merged)
            self.become(norm, rest)

    def become(self, layer: nn.Module, other: nn.Module) -> None:
        self.undo.append((layer, type(layer), vars(layer)))
        layer.__class__, layer.__dict__ = type(other), vars(other)


def _fold(
    model: nn.Module, example: Call | None, check: Check | None, same_padded: bool
) -> dict[str, str]:
    """Returns the norms that stay, with the reasons."""
    computed = _Folds(model)  # weights are baked to be looked at, and stay so only where folded
    for conv in list(model.modules()):
        if isinstance(conv, nn.Conv2d) and has_computed_weights(conv):
            baked = copy_model(conv)
            bake_weights(baked)
            baked._load_state_dict_pre_hooks.clear()  # they are about the former parameters
            computed.become(conv, baked)
    views = list(_views(model, "", example, trusting=check is not None))
    pairs: dict[Pair, None] = {}
    left: dict[str, str] = {}
    for view in views:
        pairs |= dict.fromkeys(view.pairs)
        left |= view.left
    for conv_name, norm_name in list(pairs):
        layers = {model.get_submodule(conv_name), model.get_submodule(norm_name)}
        if not same_padded and is_plain(conv := model.get_submodule(conv_name), SameConv2d):
            left[norm_name] = _NOT_PLAIN.format(type(conv).__name__)
            del pairs[conv_name, norm_name]
        elif any(view.uses_apart(layers) for view in views):
            left.setdefault(norm_name, "it or its convolution is also used without the other")
            del pairs[conv_name, norm_name]
    unique = list({model.get_submodule(pair[1]): pair for pair in pairs}.values())
    folds = _Folds(model)

    def passes(some: list[Pair]) -> bool:
        gone = {model.get_submodule(norm) for _, norm in some}
        folds.set_to(some)
        same = all(view.is_same_without(gone) for view in views)
        return same and (check is None or check.fault(model) is None)

    kept = passing_subset(unique, passes)
    folds.set_to(kept)
    left |= {
        pair[1]: "the model acts differently without it" for pair in unique if pair not in kept
    }
    merged = {model.get_submodule(conv) for conv, _ in kept}
    computed.undo = [entry for entry in computed.undo if entry[0] not in merged]
    computed.set_to([])
    return {name: why for name, why in left.items() if is_norm(model.get_submodule(name))}


class _View:
    """What one graph shows of the part of the model at `prefix`."""

    def __init__(self, part: nn.Module, prefix: str, call: Call | None, why_not: str = "") -> None:
        """Without a call there is no graph, and the part's norms stay for the reason given."""
        self.part, self.call = part, call
        self.pairs: list[Pair] = []
        self.left = {
            prefix + name: why_not
            for name, module in part.named_modules()
            if call is None and name and is_norm(module)
        }
        self.used: set[nn.Module] = set() if call else set(part.modules())
        self.paired: list[set[nn.Module]] = []
        self.opaque: list[str] = []
        if call is None:
            return
        self.root = trace(part, call)
        pairs, left = _find_pairs(self.root)
        self.left = {prefix + name: reason for name, reason in left.items()}
        for conv, nodes in pairs.items():
            self.pairs.append((prefix + conv, prefix + _name(nodes[0])))
            self.paired.append({part.get_submodule(conv), part.get_submodule(_name(nodes[0]))})
        self.layers = {
            node: part.get_submodule(_name(node))
            for node in self.root.graph.find_nodes(op="call_module")
        }
        self.used = set(self.layers.values())
        self.opaque = [_name(n) for n, layer in self.layers.items() if not is_layer(layer)]

    def uses_apart(self, layers: set[nn.Module]) -> bool:
        return bool(layers & self.used) and layers not in self.paired

    def is_same_without(self, norms: set[nn.Module]) -> bool:
        if self.call is None or not norms & set(self.part.modules()):
            return True
        try:
            now = trace(self.part, self.call)
        except UntraceableError:
            return False
        return same_graph(self.root, now, {n for n, layer in self.layers.items() if layer in norms})


def _views(part: nn.Module, prefix: str, example: Call | None, trusting: bool) -> Iterator[_View]:
    """Graphs that cover `part`. Code without a graph may use any layer in it in any way.

    Only where outputs are compared, `trusting`, is it taken to call its submodules whole.
    """
    if not any(isinstance(m, nn.Conv2d) for child in part.children() for m in child.modules()):
        return
    calls = list(itertools.islice(ways_to_call(part), _MOST_CALLS + 1))
    views, reason = [], ""
    if len(calls) > _MOST_CALLS:
        calls, reason = calls[:1], "its forward has too many optional arguments to follow"
    for call in calls if example is None else [example, *calls[1:]]:
        try:
            views.append(_View(part, prefix, call))
        except UntraceableError as error:
            reason = str(error)
    if reason and not trusting:
        why_not = f"no proof for {type(part).__name__}, as {reason}; pass example_input"
        yield _View(part, prefix, None, why_not)
        return
    yield from views
    inner = [name for view in views for name in view.opaque]
    for name in dict.fromkeys(inner if views else dict(part.named_children())):
        yield from _views(part.get_submodule(name), f"{prefix}{name}.", None, trusting)
