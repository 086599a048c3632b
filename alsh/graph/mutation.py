"""Rewrites in-place operations as pure ones where that is safe, and marks the others as pinned.

After `annotate`, each node's meta has "shape" and "dtype" (None unless it gives one tensor).
After `purify`, a node is pinned if it writes in place, gives memory that is written to, or reads
such memory. All other nodes are pure functions of their arguments, in any order and layout, unless
they call a module that is altered or of an unknown class.
"""

from collections import defaultdict
from typing import Any

import torch
from torch import Tensor, fx, nn
from torch.nn import functional as F
from torch.utils._pytree import tree_leaves, tree_map_only

from alsh.graph.calls import Call
from alsh.graph.copying import twin
from alsh.graph.known import is_known
from alsh.graph.patterns import operation
from alsh.graph.state import leaving_no_trace
from alsh.graph.tracing import AUGMENTED, UntraceableError, add_module, called_module, is_altered

_POINTWISE = (
    *("add", "sub", "mul", "div", "neg", "abs", "pow", "sqrt", "exp", "clamp", "clamp_min", "clip"),
    *("relu", "sigmoid", "tanh", "hardtanh", "leaky_relu", "elu", "masked_fill"),
)
_PURE_FORMS: dict[Any, Any] = AUGMENTED | {f"{name}_": name for name in _POINTWISE}
_PURE_FORMS |= {
    getattr(home, f"{name}_"): getattr(home, name)
    for home in (F, torch)
    for name in _POINTWISE
    if hasattr(home, f"{name}_")
}
# Whether these copy depends on the layout and the sizes, so one example cannot tell.
_MAY_ALIAS = {"contiguous", "reshape", "reshape_as", "flatten", "ravel", "to"}
_MAY_ALIAS_TOO = {torch.reshape, torch.flatten, torch.ravel, nn.Flatten}


def is_pinned(node: fx.Node) -> bool:
    """Whether the node must keep its place, because of an in-place write."""
    return node.meta.get("pinned", False)


def _tensors(value: Any) -> list[Tensor]:
    return [x for x in tree_leaves(value) if isinstance(x, Tensor) and x.layout == torch.strided]


class _Recorder(fx.Interpreter):
    def get_attr(self, target: Any, args: Any, kwargs: Any) -> Any:
        return tree_map_only(Tensor, Tensor.clone, super().get_attr(target, args, kwargs))

    def run_node(self, n: fx.Node) -> Any:
        inputs = {source: _tensors(self.env[source]) for source in n.all_input_nodes}
        versions = {source: [x._version for x in xs] for source, xs in inputs.items()}
        result = super().run_node(n)
        memory = {x.untyped_storage()._cdata for x in _tensors(result)}
        is_tensor = isinstance(result, Tensor)
        n.meta.update(
            shape=tuple(result.shape) if is_tensor else None,
            dtype=result.dtype if is_tensor else None,
            contiguous=is_tensor and result.layout == torch.strided and result.is_contiguous(),
            immutable=isinstance(result, (int, float, tuple)),
            writes=[s for s, xs in inputs.items() if versions[s] != [x._version for x in xs]],
            aliases=[
                source
                for source, xs in inputs.items()
                if any(x.untyped_storage()._cdata in memory for x in xs)
            ],
        )
        return result


def annotate(root: fx.GraphModule, example: Call) -> None:
    """Runs the graph, to note each node's shape and what it writes to or shares memory with."""
    inputs = example.clone().tensors()
    recorder = _Recorder(root)
    recorder.env, recorder.args_iter = {}, iter(inputs)
    with leaving_no_trace(root, inputs[0].device):
        for node in root.graph.nodes:  # Interpreter.run would start a thread, for its progress bar
            recorder.env[node] = recorder.run_node(node)
            for finished in recorder.user_to_last_uses.get(node, ()):
                del recorder.env[finished]


def purify(root: fx.GraphModule) -> None:
    """Replaces each in-place operation whose write nobody else reads, and pins the rest."""
    nodes = list(root.graph.nodes)
    place = {node: index for index, node in enumerate(nodes)}
    owners: dict[fx.Node, set[fx.Node]] = {}  # the nodes that made the memory of each value
    sharers: dict[fx.Node, list[fx.Node]] = defaultdict(list)
    written: set[fx.Node] = set()
    for node in nodes:
        writes, aliases = node.meta.pop("writes"), node.meta.pop("aliases")
        first = node.args[0] if node.args and isinstance(node.args[0], fx.Node) else None
        if node.meta.pop("immutable") and node.op == "call_function":
            node.target = AUGMENTED.get(node.target, node.target)  # `n += 1` makes a new number
        if first in owners and operation(root, node) in _MAY_ALIAS | _MAY_ALIAS_TOO:
            aliases = [first]
        # An earlier in-place node may have taken the place of its target, and has the same owners.
        writes, aliases = ([_latest(s, node) for s in some] for some in (writes, aliases))
        targets = {owner for source in writes for owner in owners[source]}
        if any(owner.op == "get_attr" for owner in targets):
            raise UntraceableError("it writes to a weight, a buffer or a constant")
        if writes == aliases == [first] and _pure_form(root, node, apply=False):
            assert first is not None
            for user in [user for user in first.users if place[user] > place[node]]:
                user.replace_input_with(first, node)
            first.meta["replaced_by"] = node
            readers = (user for o in targets for value in sharers[o] for user in value.users)
            unseen = all(place[user] <= place[node] for user in readers)
            if unseen and all(owner.op != "placeholder" for owner in targets):
                _pure_form(root, node, apply=True)
                targets, aliases = set(), []
        written |= targets
        owners[node] = {owner for source in aliases for owner in owners[source]} or {node}
        for owner in owners[node]:
            sharers[owner].append(node)
    for node in nodes:
        node.meta.pop("replaced_by", None)
    for owner in sorted(written, key=place.__getitem__):
        _pin(root.graph, owner, sharers[owner])


def _latest(source: fx.Node, user: fx.Node) -> fx.Node:
    while source not in user.all_input_nodes:
        source = source.meta["replaced_by"]
    return source


def _pure_form(root: fx.GraphModule, node: fx.Node, apply: bool) -> bool:
    """Whether the node has a form that gives the same value in new memory."""
    dtypes = {source.meta["dtype"] for source in node.all_input_nodes} - {None}
    if dtypes - {torch.bool} != {node.meta["dtype"]}:  # in place, the target's type wins
        return False
    module = called_module(root, node)
    if module is not None:
        if not is_known(module) or is_altered(module) or not getattr(module, "inplace", False):
            return False
        if apply:
            pure: Any = twin(module)
            pure.inplace = False
            node.target = add_module(root, pure)
    elif node.target in _PURE_FORMS:
        node.target = _PURE_FORMS[node.target] if apply else node.target
    elif node.kwargs.get("inplace") is True:
        node.update_kwarg("inplace", not apply)
    else:
        return False
    return True


def _pin(graph: fx.Graph, owner: fx.Node, values: list[fx.Node]) -> None:
    """Memory that is written to gets the original's layout, which decides what is a view of it."""
    if owner.op != "placeholder" and owner.meta["contiguous"]:
        with graph.inserting_after(owner):
            own = graph.call_method("clone", (owner,), {"memory_format": torch.contiguous_format})
        own.meta.update(owner.meta)
        owner.replace_all_uses_with(own, lambda user: user is not own)
        values = [own if value is owner else value for value in values]
    for value in values:
        for node in (value, *value.users):
            node.meta["pinned"] = True
