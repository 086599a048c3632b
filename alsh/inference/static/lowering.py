"""Translates a graph node into a program's operations, if it is of a known kind."""

import operator
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor, fx, nn
from torch.nn import functional as F
from torch.nn.modules.utils import _pair

from alsh.graph import patterns
from alsh.graph.known import SameConv2d
from alsh.graph.known_forwards import at_least
from alsh.graph.mutation import is_pinned
from alsh.graph.tracing import called_module
from alsh.nn.compact import Compact
from alsh.nn.conv import ALSHConv2d, why_unsupported
from alsh.nn.geometry import edge_padding
from alsh.nn.selectors.patch import Patch
from alsh.runtime.ops import (
    RELU,
    Activation,
    AdaptiveMean,
    Concat,
    Conv,
    Flatten,
    Map,
    Op,
    PatchConv,
    Pick,
    Pool,
    Window,
)

_Rule = Callable[..., list[Op] | None]
_RULES: dict[object, _Rule] = {}


def lower(root: nn.Module, node: fx.Node) -> list[Op] | None:
    """The operations for a node, of which the last writes the node's name. None if it is unknown."""
    rule = _RULES.get(patterns.operation(root, node))
    if rule is None or not is_value(node):
        return None
    module = called_module(root, node)
    try:
        return rule(node, *([] if module is None else [module]), *node.args, **node.kwargs)
    except (TypeError, _Unsupported):  # TypeError: arguments that the rule does not know
        return None


def is_value(node: object) -> bool:
    """A batch of float32 images or rows that nothing writes to, and not an empty one."""
    if not isinstance(node, fx.Node) or is_pinned(node) or node.meta.get("dtype") != torch.float32:
        return False
    return len(node.meta["shape"]) in (2, 4) and 0 not in node.meta["shape"]


class _Unsupported(Exception):
    pass


def _rule(*operations: object) -> Callable[[_Rule], _Rule]:
    def register(rule: _Rule) -> _Rule:
        _RULES.update(dict.fromkeys(operations, rule))
        return rule

    return register


def _require(condition: object) -> None:
    if not condition:
        raise _Unsupported


def _names(*nodes: Any, dims: int | None = None) -> list[str]:
    _require(all(is_value(n) and dims in (None, len(n.meta["shape"])) for n in nodes))
    return [node.name for node in nodes]


def _ints(value: Any) -> tuple[int, int]:
    pair = (tuple(_pair(value)) * 2)[:2] if not isinstance(value, fx.Node) else ()
    _require(len(pair) == 2 and all(isinstance(number, int) for number in pair))
    return pair[0], pair[1]


def bias_of(layer: nn.Conv2d | nn.Linear) -> Tensor:
    """Zeros, for a layer that has none."""
    return layer.weight.new_zeros(len(layer.weight)) if layer.bias is None else layer.bias.detach()


def _convolution(node: fx.Node, conv: nn.Conv2d, input: fx.Node) -> Conv:
    _require(conv.weight.is_cpu)
    left, right, top, bottom = edge_padding(conv)
    _require(conv.padding_mode == "zeros" or not any((left, right, top, bottom)))
    geometry = map(_ints, (conv.weight.shape[2:], conv.stride, conv.dilation))
    window = Window(*geometry, (top, left), (bottom, right))  # type: ignore[call-arg,arg-type]
    parts = (str(node.target), conv.weight.detach(), bias_of(conv), window, conv.groups)
    why_dense = why_unsupported(conv) or "not converted"
    return Conv(_names(input, dims=4), node.name, *parts, why_dense=why_dense)


_RULES[nn.Conv2d] = lambda node, conv, input: [_convolution(node, conv, input)]


@_rule(SameConv2d)
def _same_padded(node: fx.Node, layer: nn.Conv2d, input: fx.Node) -> list[Op]:
    conv = _convolution(node, layer, input)
    conv.window = conv.window._replace(before=(0, 0), after=(0, 0), same=True)
    return [conv]


@_rule(ALSHConv2d)
def _fixed_conv(node: fx.Node, layer: ALSHConv2d, input: fx.Node) -> list[Op]:
    selector = layer.selector
    _require(not selector.chooses_filters_by_input)
    conv = _convolution(node, layer, input)
    filters = layer.select(Compact.full(layer.weight.new_zeros(1, layer.in_channels, 1, 1)))[0]
    _require(len(filters))
    conv.selector, conv.skipped = type(selector).__name__, conv.filters - len(filters)
    conv.weight, conv.bias, conv.rows = conv.weight[filters], conv.bias[filters], filters
    conv.output = f"{node.name} kept"
    spread = Pick.spreading(conv.output, node.name, filters.numpy(), layer.out_channels)
    return [*(_hashed(conv, selector, filters) if isinstance(selector, Patch) else [conv]), spread]


def _hashed(conv: Conv, selector: Patch, filters: Tensor) -> list[Op]:
    """The keys are a convolution like any other, so they get the fastest kernel too."""
    _require(conv.window.dilation[1] == 1)
    down, across = (step * selector.shared for step in conv.window.stride)
    weights = (selector.planes, selector.planes.new_zeros(selector.tables))
    window = conv.window._replace(stride=(down, across))
    keys = Conv(conv.inputs, f"{conv.output} keys", f"{conv.name} keys", *weights, window)
    fields: dict[str, Any] = {**vars(conv), "inputs": [*conv.inputs, keys.output]}
    return [keys, PatchConv(**fields, tables=selector.tables_for(filters))]


@_rule(nn.Linear)
def _linear(node: fx.Node, linear: nn.Linear, input: fx.Node) -> list[Op]:
    _require(linear.weight.is_cpu)
    parts = (str(node.target), linear.weight.detach()[:, :, None, None], bias_of(linear))
    return [Conv(_names(input, dims=2), node.name, *parts, linear=True)]


@_rule(nn.BatchNorm2d, nn.BatchNorm1d)
def _norm(node: fx.Node, norm: nn.BatchNorm2d, input: fx.Node) -> list[Op] | None:
    if norm.training or norm.running_var is None or norm.running_mean is None:
        return None
    scale = (norm.running_var.double() + norm.eps).rsqrt() * (
        1 if norm.weight is None else norm.weight
    )
    shift = (0 if norm.bias is None else norm.bias) - norm.running_mean * scale
    return [Map(_names(input), node.name, scale.float().numpy(), shift.float().numpy())]


def _activate(node: fx.Node, x: fx.Node, curve: str, *numbers: Any) -> list[Op]:
    _require(all(isinstance(number, (int, float)) for number in numbers))
    return [Map(_names(x), node.name, activation=Activation(curve, *map(float, numbers)))]


def _plain_activation(activation: Activation, module: type, *functions: object) -> None:
    _RULES[module] = lambda node, _, input: _activate(node, input, *activation)
    _rule(*functions)(lambda node, input, inplace=False: _activate(node, input, *activation))


_plain_activation(RELU, nn.ReLU, F.relu, torch.relu, "relu")
_plain_activation(Activation("sigmoid"), nn.Sigmoid, F.sigmoid, torch.sigmoid, "sigmoid")
_plain_activation(Activation("silu"), nn.SiLU, F.silu)
_plain_activation(Activation("hardsigmoid"), nn.Hardsigmoid, F.hardsigmoid)
_plain_activation(Activation("hardswish"), nn.Hardswish, F.hardswish)
_RULES[F.relu6] = lambda node, input, inplace=False: _activate(node, input, "clamp", 0, 6)
_RULES[nn.LeakyReLU] = lambda node, m, input: _activate(node, input, "leaky", m.negative_slope)
_RULES[nn.GELU] = lambda node, m, input: _gelu(node, input, m.approximate)


@_rule(nn.ReLU6, nn.Hardtanh)
def _clamp_module(node: fx.Node, module: nn.Hardtanh, input: fx.Node) -> list[Op]:
    return _activate(node, input, "clamp", module.min_val, module.max_val)


@_rule(F.leaky_relu)
def _leaky(
    node: fx.Node, input: fx.Node, negative_slope: float = 0.01, inplace: bool = False
) -> list[Op]:
    return _activate(node, input, "leaky", negative_slope)


@_rule(F.gelu)
def _gelu(node: fx.Node, input: fx.Node, approximate: str = "none") -> list[Op]:
    _require(approximate == "none")
    return _activate(node, input, "gelu")


def _combine(node: fx.Node, a: fx.Node, b: fx.Node, multiplies: bool) -> list[Op]:
    names = _names(a, b, dims=len(node.meta["shape"]))
    _require(a.meta["shape"][1] == b.meta["shape"][1])
    return [Map(names, node.name, multiplies=multiplies)]


_rule(operator.add, torch.add, "add")(
    lambda node, input, other: _combine(node, input, other, False)
)
_rule(operator.mul, torch.mul, "mul")(lambda node, input, other: _combine(node, input, other, True))


def _window(size: Any, stride: Any, padding: Any, ceil_mode: Any) -> Window:
    _require(isinstance(ceil_mode, bool))
    return Window(
        _ints(size), _ints(stride or size), (1, 1), _ints(padding), _ints(padding), ceil_mode
    )


@_rule(F.max_pool2d)
def _max_pool(
    node: fx.Node,
    input: fx.Node,
    kernel_size: Any,
    stride: Any = None,
    padding: Any = 0,
    dilation: Any = 1,
    ceil_mode: bool = False,
    return_indices: bool = False,
) -> list[Op]:
    _require(_ints(dilation) == (1, 1))
    window = _window(kernel_size, stride, padding, ceil_mode)
    return [Pool(_names(input, dims=4), node.name, "max_pool", window)]


@_rule(F.avg_pool2d)
def _mean_pool(
    node: fx.Node,
    input: fx.Node,
    kernel_size: Any,
    stride: Any = None,
    padding: Any = 0,
    ceil_mode: bool = False,
    count_include_pad: bool = True,
    divisor_override: int | None = None,
) -> list[Op]:
    _require(divisor_override is None and isinstance(count_include_pad, bool))
    window = _window(kernel_size, stride, padding, ceil_mode)
    return [Pool(_names(input, dims=4), node.name, "mean_pool", window, count_include_pad)]


@_rule(F.adaptive_avg_pool2d)
def _adaptive_mean(node: fx.Node, input: fx.Node, output_size: Any) -> list[Op]:
    height, width = _pair(output_size)
    _require(all(side is None or isinstance(side, int) for side in (height, width)))
    return [AdaptiveMean(_names(input, dims=4), node.name, (height, width))]


@_rule(at_least)
def _at_least(node: fx.Node, x: fx.Node, side: Any) -> list[Op]:
    return [AdaptiveMean(_names(x, dims=4), node.name, _ints(side), only_grows=True)]


_RULES[nn.MaxPool2d] = lambda node, m, input: _max_pool(
    node, input, m.kernel_size, m.stride, m.padding, m.dilation, m.ceil_mode
)
_RULES[nn.AvgPool2d] = lambda node, m, input: _mean_pool(
    node,
    input,
    m.kernel_size,
    m.stride,
    m.padding,
    m.ceil_mode,
    m.count_include_pad,
    m.divisor_override,
)
_RULES[nn.AdaptiveAvgPool2d] = lambda node, m, input: _adaptive_mean(node, input, m.output_size)


@_rule(torch.mean, "mean")
def _mean(node: fx.Node, input: fx.Node, dim: Any, keepdim: bool = False) -> list[Op]:
    _require(sorted(axis % 4 for axis in _ints(dim)) == [2, 3] == sorted(axis % 4 for axis in dim))
    _require(isinstance(keepdim, bool))
    pooled = node.name if keepdim else f"{node.name} pooled"
    return [AdaptiveMean(_names(input, dims=4), pooled, (1, 1))] + [
        Flatten([pooled], node.name)
    ] * (not keepdim)


@_rule(torch.cat, torch.concat)
def _concatenate(node: fx.Node, tensors: Any, dim: Any = 0) -> list[Op]:
    dims = len(node.meta["shape"])
    _require(isinstance(tensors, (list, tuple)) and dim in (1, 1 - dims))
    return [Concat(_names(*tensors, dims=dims), node.name)]


@_rule(torch.flatten, "flatten")
def _flatten(node: fx.Node, input: fx.Node, start_dim: Any = 0, end_dim: Any = -1) -> list[Op]:
    _require(start_dim == 1 and end_dim in (-1, 3))
    return [Flatten(_names(input), node.name)]


_RULES[nn.Flatten] = lambda node, m, input: _flatten(node, input, m.start_dim, m.end_dim)


@_rule(torch.channel_shuffle)
def _shuffle(node: fx.Node, input: fx.Node, groups: int) -> list[Op]:
    _require(isinstance(groups, int))
    total = node.meta["shape"][1]
    return [Pick(_names(input), node.name, np.arange(total).reshape(groups, -1).T.ravel(), total)]


_RULES[nn.ChannelShuffle] = lambda node, m, input: _shuffle(node, input, m.groups)


@_rule(torch.narrow)
def _narrow(node: fx.Node, input: fx.Node, dim: Any, start: Any, length: Any) -> list[Op]:
    _require(dim == 1 and min(_ints((start, length))) >= 0)
    return [
        Pick(_names(input), node.name, np.arange(start, start + length), input.meta["shape"][1])
    ]
