"""Recognises what a graph node does: a ReLU, a pool, a flattening, and the like."""

import torch
from torch import fx, nn
from torch.nn import functional as F

from alsh.graph.known import kind_of
from alsh.graph.tracing import called_module, is_altered, is_plain

_RELUS = {nn.ReLU, F.relu, F.relu_, torch.relu, torch.relu_, "relu", "relu_"}
_PASS_THROUGH = {nn.Identity, nn.Dropout, nn.Dropout2d}  # in evaluation mode
# Elementwise, and zero at zero whatever their arguments.
_ZERO_AT_ZERO = (
    _RELUS
    | _PASS_THROUGH
    | {
        nn.ReLU6,
        nn.LeakyReLU,
        nn.ELU,
        nn.SELU,
        nn.GELU,
        nn.SiLU,
        nn.Mish,
        nn.Hardswish,
        nn.Tanh,
        nn.Softshrink,
        nn.Hardshrink,
        F.relu6,
        F.leaky_relu,
        F.elu,
        F.gelu,
        F.silu,
        F.mish,
        F.hardswish,
        torch.tanh,
        "tanh",
        "contiguous",
    }
)
_POOLS = {
    nn.MaxPool2d,
    nn.AvgPool2d,
    nn.AdaptiveAvgPool2d,
    nn.AdaptiveMaxPool2d,
    F.max_pool2d,
    F.avg_pool2d,
    F.adaptive_avg_pool2d,
}


def operation(root: nn.Module, node: fx.Node) -> object:
    """A module's class, a function or a method's name; None if its effect is not known."""
    module = called_module(root, node)
    if module is not None:
        return None if is_altered(module) or module.training else kind_of(module)
    return node.target if node.op in ("call_function", "call_method") else None


def shape_of(node: fx.Node) -> tuple[int, ...] | None:
    """The example's shape at this node, if the node gives one tensor."""
    return node.meta.get("shape")


def sole_input(node: fx.Node) -> fx.Node | None:
    """The first argument, if it is the node's only input and the result is one tensor."""
    if shape_of(node) is not None and node.args and node.all_input_nodes == [node.args[0]]:
        return node.all_input_nodes[0]
    return None


def is_relu(root: nn.Module, node: fx.Node) -> bool:
    """Whether the node is a ReLU, in any spelling."""
    return operation(root, node) in _RELUS


def is_pass_through(root: nn.Module, node: fx.Node) -> bool:
    """Whether the node returns its input, as dropout does in evaluation."""
    kind = operation(root, node)
    if getattr(kind, "__module__", "") == "torchvision.ops.stochastic_depth":
        return node.op == "call_function" and node.args[3:] == (False,)  # it is not training
    return kind in _PASS_THROUGH


def keeps_zero_channels(root: nn.Module, node: fx.Node, flattened: bool) -> bool:
    """Whether a channel of zeros comes out as zeros, in the same place."""
    kind = operation(root, node)
    return kind in _ZERO_AT_ZERO or (kind in _POOLS and not flattened)


def as_max_pool(root: nn.Module, node: fx.Node) -> nn.MaxPool2d | None:
    """The node as a layer, if it is a max-pool."""
    module = called_module(root, node)
    if is_plain(module, nn.MaxPool2d):
        return module
    if operation(root, node) is F.max_pool2d and len(node.args) <= 5:
        return nn.MaxPool2d(*node.args[1:], **node.kwargs).eval()  # type: ignore[arg-type]
    return None


def is_batch_size(node: fx.Node) -> bool:
    """Whether the node is `x.size(0)`."""
    if node.op == "call_method" and node.target == "size" and node.args[1:] == (0,):
        node.meta["is_batch_size"] = True  # still known after the node is rewritten
    return node.meta.get("is_batch_size", False)


def flattens_images(root: nn.Module, node: fx.Node) -> bool:
    """(N, C, H, W) to (N, C * H * W), in one of the usual spellings."""
    source = node.args[0] if node.args else None
    if not isinstance(source, fx.Node):
        return False
    before, after = shape_of(source), shape_of(node)
    if (
        before is None
        or len(before) != 4
        or after != (before[0], before[1] * before[2] * before[3])
    ):
        return False
    kind, module = operation(root, node), called_module(root, node)
    if kind in ("view", "reshape") and len(node.args) == 3:
        first = node.args[1]
        if isinstance(first, fx.Node):
            return is_batch_size(first) and first.args[0] is source
        return bool(first == -1)
    if is_plain(module, nn.Flatten):
        return module.start_dim == 1
    return kind in (torch.flatten, "flatten") and 1 in (
        *node.args[1:2],
        node.kwargs.get("start_dim"),
    )
