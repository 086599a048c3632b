"""The part of a saved file that holds integer layers. An int8 layer's weights are there only as bytes."""

from collections import Counter
from collections.abc import Mapping
from typing import Any

from torch import Tensor, nn

from alsh.inference.integers import native_layers
from alsh.inference.optimized import Optimized
from alsh.inference.stand_in import weights_of
from alsh.inference.static.kernels import Kernel
from alsh.inference.static.roundings import ByteScale, Int8Rounding, Int16Rounding, Rounding

Facts = dict[str, dict[str, Any]]  # by layer
Tensors = dict[str, Tensor]


def describe(
    fast: Optimized, source: nn.Module, roundings: Mapping[str, Rounding]
) -> tuple[Facts, Tensors]:
    """A layer's facts have the `shape` of its float weights if the bytes stand in for those."""
    layers = native_layers(fast, source)
    uses = Counter(weight.data_ptr() for weight in weights_of(source).values())
    facts: Facts = {}
    tensors: Tensors = {}
    for name, own in roundings.items():
        facts[name] = {"kernel": str(own.kernel)}
        if isinstance(own, Int16Rounding):
            facts[name] |= {"low": own.low, "high": own.high}
            continue
        _, op, module = layers[name]
        facts[name]["zero"] = own.input.zero
        # The rounded weights are right only with their own bias, and only for this layer.
        if module.bias is not None and all(uses[p.data_ptr()] == 1 for p in module.parameters()):
            facts[name]["shape"] = list(module.weight.shape)
        parts = {"weight": own.weight, "steps": own.steps, "bias": own.bias}
        parts["scales"] = own.steps.new_tensor(own.input.scales)
        places = {
            key: x for key, x in (("rows", op.rows), ("columns", op.columns)) if x is not None
        }
        tensors |= {f"rounding.{name}.{key}": x for key, x in (parts | places).items()}
    return facts, tensors


def read(facts: Facts, tensors: Tensors) -> dict[str, Rounding]:
    """The reverse of `describe`."""
    return {name: _rounding(name, own, tensors) for name, own in facts.items()}


def float_weights(facts: Facts, tensors: Tensors) -> Tensors:
    """By their keys in a state dict, what the int8 layers stand in for. Pruned weights are zero."""
    state = {}
    for name, own in facts.items():
        if "shape" in own and isinstance(rounding := _rounding(name, own, tensors), Int8Rounding):
            rows, columns = (tensors.get(f"rounding.{name}.{key}") for key in ("rows", "columns"))
            filters, channels = own["shape"][:2]
            weight = _spread(
                _spread(rounding.float_weight(), 0, rows, filters), 1, columns, channels
            )
            state[f"{name}.weight".lstrip(".")] = weight.reshape(own["shape"])
            state[f"{name}.bias".lstrip(".")] = _spread(rounding.bias, 0, rows, filters)
    return state


def _spread(x: Tensor, axis: int, places: Tensor | None, size: int) -> Tensor:
    if places is None:
        return x
    return x.new_zeros(*x.shape[:axis], size, *x.shape[axis + 1 :]).index_copy_(axis, places, x)


def _rounding(name: str, facts: dict[str, Any], tensors: Tensors) -> Rounding:
    kernel = Kernel.named(facts["kernel"])
    if "zero" not in facts:
        return Int16Rounding(kernel, facts["low"], facts["high"])
    keys = ("scales", "weight", "steps", "bias")
    scales, weight, steps, bias = (tensors[f"rounding.{name}.{key}"] for key in keys)
    return Int8Rounding(kernel, ByteScale(scales.numpy(), facts["zero"]), weight, steps, bias)
