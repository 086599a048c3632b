"""Rewrites a traced model so that layers pass on only their active channels, where that is safe.

A value stays compact through operations that act on each channel alone and keep zero at zero, and
into convolutions and linear layers. Anywhere else it is filled with zeros first.
"""

from typing import Any

import torch
from torch import Tensor, fx, nn

from alsh.graph import patterns
from alsh.graph.copying import twin
from alsh.graph.known import own_layer
from alsh.graph.mutation import is_pinned
from alsh.graph.tracing import add_module, called_module, has_hooks, is_plain
from alsh.inference.dynamic.backends import MakeBackend
from alsh.inference.dynamic.compact_linear import CompactLinear
from alsh.inference.dynamic.stage import Epilogue, Stage
from alsh.nn.compact import Compact
from alsh.nn.conv import ALSHConv2d, why_unsupported


@own_layer
class Channelwise(nn.Module):
    """Applies an operation to the channels that are present."""

    def __init__(self, operation: Any, args: tuple[Any, ...], kwargs: dict[str, Any]) -> None:
        super().__init__()
        self.operation, self.args, self.kwargs = operation, args, kwargs

    def forward(self, x: Compact) -> Compact:
        if x.data.shape[1] == 0:  # pooling refuses zero channels; one stands in for the shape
            stand_in = x.data.new_zeros(len(x.data), 1, *x.data.shape[2:])
            return x.with_data(self._apply_to(stand_in)[:, :0])
        return x.with_data(self._apply_to(x.data))

    def _apply_to(self, data: Tensor) -> Tensor:
        if isinstance(self.operation, str):
            return getattr(data, self.operation)(*self.args, **self.kwargs)
        return self.operation(data, *self.args, **self.kwargs)


@own_layer
class Flatten(nn.Module):
    """Flattens each active channel's map.

    `features` is the row length of a `view(-1, features)`, which fits one image size.
    """

    def __init__(self, features: int | None) -> None:
        super().__init__()
        self.features = features

    def forward(self, x: Compact) -> Compact:
        found = x.total * x.data.shape[2] * x.data.shape[3]
        if self.features not in (None, found):
            raise ValueError(
                f"the model views each image as {self.features} features, and this input gives "
                f"it {found}"
            )
        return x.with_data(x.data.flatten(2))


@own_layer
class Expand(nn.Module):
    """Turns compact activations into an ordinary tensor, with zeros for the missing channels."""

    def forward(self, x: Compact) -> Tensor:
        return x.expand().flatten(1) if x.data.dim() == 3 else x.expand()


@own_layer
class BatchSize(nn.Module):
    """`x.size(0)`, for compact activations."""

    def forward(self, x: Compact) -> int:
        return len(x.data)


class Rewriter:
    """Replaces a graph's convolutions by stages, and adapts the nodes that follow them."""

    def __init__(self, root: fx.GraphModule, make_backend: MakeBackend, prefix: str) -> None:
        self.root, self.graph = root, root.graph
        self.make_backend, self.prefix = make_backend, prefix
        self.flattened: dict[fx.Node, bool] = {}  # has a key for each compact value
        self.notes: dict[str, str] = {}  # why a layer's output had to be filled with zeros

    def run(self) -> fx.GraphModule:
        """The rewritten graph."""
        for node in list(self.graph.nodes):
            if node._erased:
                continue
            self._rewrite(node)
            if node in self.flattened and not self._users_take_compact(node):
                self._expand(node)
        self.graph.lint()
        return fx.GraphModule(self.root, self.graph)  # a new one holds only what is still used

    def _rewrite(self, node: fx.Node) -> None:
        module = called_module(self.root, node)
        source = node.args[0] if node.args else None
        if self._is_convolution(node):
            assert isinstance(module, nn.Conv2d)
            name, module = self.prefix + str(node.target), twin(module)
            size = node.meta["shape"][2:]
            kernel = self.make_backend(module, self._absorb_epilogue(node), size)
            self._call(node, Stage(name, module, kernel))
            self.flattened[node] = False
            node.meta["layer"] = name if isinstance(module, ALSHConv2d) else None
        elif self._is_linear(node):
            assert isinstance(module, nn.Linear)
            self._call(node, CompactLinear(self.prefix + str(node.target), module))
        elif isinstance(source, fx.Node) and source in self.flattened:
            self._rewrite_on_compact(node, source, module)
        elif node.op == "call_method" and node.target == "view" and not is_pinned(node):
            if not any(isinstance(argument, torch.dtype) for argument in node.args):
                node.target = "reshape"  # channels-last data cannot always be viewed

    def _rewrite_on_compact(self, node: fx.Node, source: fx.Node, module: nn.Module | None) -> None:
        if patterns.is_batch_size(node):
            self._call(node, BatchSize())
        else:
            flattens = patterns.flattens_images(self.root, node)
            if flattens:
                self._call(
                    node, Flatten(node.meta["shape"][1] if node.args[1:2] == (-1,) else None)
                )
            else:
                operation = node.target if module is None else module
                self._call(node, Channelwise(operation, node.args[1:], dict(node.kwargs)))
            self.flattened[node] = flattens or self.flattened[source]
            node.meta["layer"] = source.meta["layer"]

    def _is_convolution(self, node: fx.Node) -> bool:
        module = called_module(self.root, node)
        if module is None or why_unsupported(module) or has_hooks(module):
            return False
        if isinstance(module, ALSHConv2d) and module.selector.by_patch:
            return False  # only the native engine skips single pairs
        return patterns.sole_input(node) is not None and len(patterns.shape_of(node) or ()) == 4

    def _is_linear(self, node: fx.Node) -> bool:
        on_rows = patterns.sole_input(node) is not None and len(patterns.shape_of(node) or ()) == 2
        return on_rows and is_plain(called_module(self.root, node), nn.Linear)

    def _absorb_epilogue(self, node: fx.Node) -> Epilogue:
        relu, pool = False, None
        while len(node.users) == 1:
            (user,) = node.users
            if patterns.sole_input(user) is not node:
                break
            if patterns.is_relu(self.root, user):
                relu = True
            elif pool is None and patterns.as_max_pool(self.root, user) is not None:
                pool = patterns.as_max_pool(self.root, user)
            elif not patterns.is_pass_through(self.root, user):
                break
            node.meta["shape"] = user.meta["shape"]
            user.replace_all_uses_with(node)
            self.graph.erase_node(user)
        return Epilogue(relu, pool)

    def _users_take_compact(self, node: fx.Node) -> bool:
        users = [user for user in node.users if not patterns.is_batch_size(user)]
        if all(self._is_convolution(user) for user in users):
            return True
        if len(users) > 1 or node.meta["layer"] is None:
            return False
        (user,) = users
        if patterns.flattens_images(self.root, user):
            return True
        if patterns.sole_input(user) is not node:
            return False
        if self._is_linear(user):
            return True
        return patterns.keeps_zero_channels(self.root, user, self.flattened[node])

    def _expand(self, node: fx.Node) -> None:
        if node.meta["layer"] is not None:
            users = ", ".join(self._describe(user) for user in node.users)
            self.notes[node.meta["layer"]] = f"filled with zeros for {users}"
        with self.graph.inserting_after(node):
            expanded = self.graph.call_module(add_module(self.root, Expand()), (node,))
        expanded.meta["shape"] = node.meta["shape"]
        node.replace_all_uses_with(expanded, lambda user: user is not expanded)

    def _describe(self, node: fx.Node) -> str:
        module = called_module(self.root, node)
        if module is not None:
            return type(module).__name__
        return (
            "the output"
            if node.op == "output"
            else getattr(node.target, "__name__", str(node.target))
        )

    def _call(self, node: fx.Node, module: nn.Module) -> None:
        node.op, node.target = "call_module", add_module(self.root, module)
        node.args, node.kwargs = node.args[:1], {}
