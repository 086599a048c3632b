"""Writes a network in ncnn's format, with activations fused as its own optimiser would."""

import math
from collections import Counter
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from alsh.graph.calls import Call
from alsh.inference.optimize import prepared_graph
from alsh.inference.static.fusion import fuse
from alsh.inference.static.lowering import lower
from alsh.inference.static.spellings import simplify
from alsh.runtime import ops

_RAW_FLOATS = np.zeros(1, np.float32)  # four zero bytes before a layer's weights announce float32


class _Layer(NamedTuple):
    kind: str
    settings: dict[int, Any]
    arrays: tuple[Any, ...] = ()


@torch.no_grad()
def write_ncnn(model: nn.Module, example: Tensor, folder: Path) -> tuple[Path, Path, str]:
    """Returns the two files and the output's name. The input is called x."""
    graph = prepared_graph(model, Call((example,)))
    simplify(graph)
    first, *nodes, last = graph.graph.nodes
    operations: list[ops.Op] = []
    for node in nodes:
        if not (lowered := lower(graph, node)):
            raise ValueError(f"cannot export {node.name} to ncnn")
        operations += lowered
    output = last.all_input_nodes[0].name
    operations = fuse(operations, [output])
    shapes = ops.shapes_of(operations, {first.name: ops.Shape.of(example.shape)})
    readers = Counter([output, *(name for op in operations for name in op.inputs)])
    writer = _Writer()
    unread = {
        first.name: writer.split(
            writer.add(_Layer("Input", {}), [], shapes[first.name]), readers[first.name]
        )
    }
    for op in operations:
        blob, *others = (unread[name].pop() for name in op.inputs)
        for layer, shape in _layers(op, shapes[op.inputs[0]], shapes[op.output]):
            joins = layer.kind in ("BinaryOp", "Concat")
            blob = writer.add(layer, [blob, *others * joins], shape)
        unread[op.output] = writer.split(blob, readers[op.output])
    header = ["7767517", f"{len(writer.lines)} {len(writer.hints)}"]
    (folder / "model.param").write_text("\n".join([*header, *writer.lines, ""]))
    (folder / "model.bin").write_bytes(b"".join(writer.weights))
    return folder / "model.param", folder / "model.bin", unread[output].pop()


class _Writer:
    def __init__(self) -> None:
        self.lines: list[str] = []
        self.weights: list[bytes] = []
        self.hints: dict[str, list[int]] = {}  # each blob's shape lets ncnn choose Winograd tiles

    def add(self, layer: _Layer, inputs: list[str], shape: ops.Shape) -> str:
        hint = (
            [1, shape.channels, 1, 1]
            if shape.flat
            else [3, shape.width, shape.height, shape.channels]
        )
        self.weights += [np.ascontiguousarray(array, "<f4").tobytes() for array in layer.arrays]
        return self._line(layer, inputs, hint, 1)[0]

    def split(self, blob: str, readers: int) -> list[str]:
        """A blob has one reader."""
        if readers == 1:
            return [blob]
        return self._line(_Layer("Split", {}), [blob], self.hints[blob], readers)

    def _line(self, layer: _Layer, inputs: list[str], hint: list[int], count: int) -> list[str]:
        outputs = [f"b{len(self.hints) + i}" for i in range(count)] if inputs else ["x"]
        self.hints |= dict.fromkeys(outputs, hint)
        pairs = [
            f"{-23300 - key}={len(value)},{','.join(map(str, value))}"
            if isinstance(value, list)
            else f"{key}={value}"
            for key, value in ({30: hint * count} | layer.settings).items()
        ]
        words = [
            layer.kind,
            f"layer{len(self.lines)}",
            len(inputs),
            count,
            *inputs,
            *outputs,
            *pairs,
        ]
        self.lines.append(" ".join(map(str, words)))
        return outputs


def _layers(op: ops.Op, x: ops.Shape, out: ops.Shape) -> Iterator[tuple[_Layer, ops.Shape]]:
    if isinstance(op, ops.Conv):
        unpooled, adds = op.unpooled(x), len(op.inputs) > 1
        fused = {} if adds or op.activation == ops.IDENTITY else _activation(op.activation)[1]
        yield _convolution(op, fused), unpooled
        if adds:
            yield from ((layer, out) for layer in [_Layer("BinaryOp", {0: 0}), *_activations(op)])
        if op.pool is not None:
            yield _pooling(0, op.pool), out
    else:
        yield from ((layer, out) for layer in _weightless(op, x))


def _weightless(op: ops.Op, x: ops.Shape) -> Iterator[_Layer]:
    if isinstance(op, (ops.Map, ops.Concat)):
        if isinstance(op, ops.Concat):
            yield _Layer("Concat", {0: 0})
        elif len(op.inputs) > 1:
            yield _Layer("BinaryOp", {0: 2 * op.multiplies})
        if op.scale is not None:  # slope, mean, variance and bias
            statistics = (np.zeros_like(op.scale), np.ones_like(op.scale))
            yield _Layer("BatchNorm", {0: len(op.scale)}, (op.scale, *statistics, op.shift))
        yield from _activations(op)
    elif isinstance(op, ops.Pool):
        yield _pooling(int(op.kind == "mean_pool"), op.window, op.counts_padding)
    elif isinstance(op, ops.AdaptiveMean):
        size = op.shape([x])
        adaptive = {7: 1, 8: size.width, 18: size.height}
        yield _Layer("Pooling", {0: 1} | ({4: 1} if op.size == (1, 1) else adaptive))
    elif isinstance(op, ops.Pick) and len(op.index) == op.total:
        yield _Layer("ShuffleChannel", {0: op.total // int(op.index[1])})
    elif isinstance(op, ops.Pick):
        yield _Layer("Crop", {9: [op.index[0]], 10: [op.index[-1] + 1], 11: [0]})
    else:
        yield _Layer("Flatten", {})


def _convolution(op: ops.Conv, fused: dict[int, Any]) -> _Layer:
    arrays, w = (_RAW_FLOATS, op.weight.numpy(), op.bias.numpy()), op.window
    if op.linear:
        return _Layer("InnerProduct", {0: op.filters, 1: 1, 2: op.weight.numel()} | fused, arrays)
    settings = {0: op.filters, 5: 1, 6: op.weight.numel(), 15: w.after[1], 16: w.after[0]} | fused
    settings |= _across_and_down({1: w.size, 2: w.dilation, 3: w.stride, 4: w.before})
    if op.groups == 1:
        return _Layer("Convolution", settings, arrays)
    return _Layer("ConvolutionDepthWise", settings | {7: op.groups}, arrays)


def _pooling(kind: int, w: ops.Window, counts_padding: bool = False) -> _Layer:
    settings = {0: kind, 5: int(not w.ceil_mode), 6: int(counts_padding)}
    return _Layer("Pooling", settings | _across_and_down({1: w.size, 2: w.stride, 3: w.before}))


def _across_and_down(pairs: dict[int, tuple[int, int]]) -> dict[int, int]:
    return {key + 10 * i: pair[1 - i] for key, pair in pairs.items() for i in (0, 1)}


def _activations(op: ops.Conv | ops.Map | ops.Concat) -> list[_Layer]:
    return [] if op.activation == ops.IDENTITY else [_activation(op.activation)[0]]


def _activation(activation: ops.Activation) -> tuple[_Layer, dict[int, Any]]:
    """As a layer, and as a convolution's settings."""
    curve, low, high = activation
    if activation == ops.RELU:
        return _Layer("ReLU", {}), {9: 1}
    if curve == "clamp" and math.isfinite(high - low):
        return _Layer("Clip", {0: low, 1: high}), {9: 3, 10: [low, high]}
    if curve == "sigmoid":
        return _Layer("Sigmoid", {}), {9: 4}
    raise ValueError(f"cannot export the activation {curve} to ncnn")
