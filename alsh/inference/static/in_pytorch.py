"""A program as plain PyTorch operations on its unpacked weights, which an exporter can record."""

import operator
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional as F

from alsh.inference.static.kernels import unpack
from alsh.nn.compact import fill_channels
from alsh.runtime import ops
from alsh.runtime.program import Program

_CURVES: dict[str, Callable[[Tensor], Tensor]] = {
    "sigmoid": torch.sigmoid,
    "silu": F.silu,
    "hardsigmoid": F.hardsigmoid,
    "hardswish": F.hardswish,
    "gelu": F.gelu,
}


def run_in_pytorch(
    program: Program, inputs: tuple[Tensor, ...], kept: dict[int, tuple[Tensor, ...]]
) -> tuple[Tensor, ...]:
    """An integer layer runs in floats, with its rounded weights. `kept` gains what is unpacked."""
    values = dict(zip(program.inputs, inputs, strict=True))
    for place, op in enumerate(program.ops):
        if isinstance(op, ops.PatchConv):
            raise RuntimeError(
                f"without the native kernels, {op.name} hashes only in its own class; open the file "
                "with alsh.load(path, model)"
            )
        if place not in kept:
            kept[place] = _constants(program, place)
        values[op.output] = _result(op, [values[name] for name in op.inputs], *kept[place])
    return tuple(values[name] for name in program.outputs)


@torch.compiler.assume_constant_result
def _constants(program: Program, place: int) -> tuple[Tensor, ...]:
    """They are made in NumPy, where no exporter records the work."""
    op, arrays = program.ops[place], list[Any]()
    if isinstance(op, ops.Conv):
        weight, bias = unpack(op, program.packed[op.output])
        arrays = [weight[:, :, 0, 0] if op.linear else weight, bias]
    elif isinstance(op, ops.Pick):
        arrays = [op.index % (op.total + 1)]  # the place after the last holds zeros
    elif isinstance(op, (ops.Map, ops.Concat)) and op.scale is not None:
        arrays = [op.scale, op.shift]
    return tuple(torch.from_numpy(array.copy()) for array in arrays)


def _result(op: ops.Op, inputs: list[Tensor], *constants: Tensor) -> Tensor:
    x = inputs[0]
    if isinstance(op, ops.Conv):
        x = F.linear(x, *constants) if op.linear else _convolved(op, x, *constants)
        x = _activated(x + inputs[1] if inputs[1:] else x, op.activation)
        return x if op.pool is None else F.max_pool2d(x, **_pooling(op.pool))
    if isinstance(op, (ops.Map, ops.Concat)):
        x = torch.cat(inputs, 1) if isinstance(op, ops.Concat) else x
        if constants:
            scale, shift = (own.view(-1, *[1] * (x.dim() - 2)) for own in constants)
            x = x * scale + shift
        if isinstance(op, ops.Map) and inputs[1:]:
            x = (operator.mul if op.multiplies else operator.add)(x, inputs[1])
        return _activated(x, op.activation)
    if isinstance(op, ops.Pool):
        if op.kind == "max_pool":
            return F.max_pool2d(x, **_pooling(op.window))
        return F.avg_pool2d(x, **_pooling(op.window), count_include_pad=op.counts_padding)
    if isinstance(op, ops.AdaptiveMean):
        return F.adaptive_avg_pool2d(
            x, op.shape([ops.Shape.of(x.shape)])[1:3] if op.only_grows else op.size
        )  # type: ignore[arg-type]
    return fill_channels(x, *constants) if isinstance(op, ops.Pick) else x.flatten(1)


def _convolved(conv: ops.Conv, x: Tensor, weight: Tensor, bias: Tensor) -> Tensor:
    window = conv.window.padded_for(ops.Shape.of(x.shape))
    (top, left), (bottom, right) = window.before, window.after
    if window.before != window.after:
        x, top, left = F.pad(x, (left, right, top, bottom)), 0, 0
    return F.conv2d(x, weight, bias, window.stride, (top, left), window.dilation, conv.groups)


def _pooling(window: ops.Window) -> dict[str, Any]:
    sizes = {"kernel_size": window.size, "stride": window.stride, "padding": window.before}
    return sizes | {"ceil_mode": window.ceil_mode}


def _activated(x: Tensor, activation: ops.Activation) -> Tensor:
    curve, low, high = activation
    if curve == "leaky":
        return F.leaky_relu(x, low)
    if curve != "clamp":
        return _CURVES[curve](x)
    if activation == ops.IDENTITY:
        return x
    return x.relu() if activation == ops.RELU else F.hardtanh(x, low, high)
