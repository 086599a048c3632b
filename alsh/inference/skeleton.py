"""All that a fast model keeps of its PyTorch model, beside the weights that its programs hold."""

from collections import Counter
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor, nn

from alsh.conversion.outputs import describe_layers
from alsh.graph.calls import Call
from alsh.inference.dynamic.compact_linear import CompactLinear
from alsh.inference.stand_in import selectors_of, weights_of
from alsh.inference.static.kernels import with_weights
from alsh.inference.static.region import Region
from alsh.runtime.ops import Conv
from alsh.runtime.packed import Packed
from alsh.runtime.program import Program


@dataclass(frozen=True)
class Skeleton:
    """With the programs, it fills the model's class again: for other calls, or from a file."""

    state: dict[
        str, Tensor
    ]  # every parameter and buffer but the weights of the layers in `factors`
    # By layer: what each filter of its program is multiplied by, to undo a norm folded into it.
    factors: dict[str, Tensor]
    selectors: dict[str, dict[str, Any]]
    hashed: dict[str, Any]  # the facts of output layers from `hash_outputs`
    example: Call  # on the meta device: only its shapes and types
    backend: str
    skip_zeros: bool
    # Integer layers from a file that run in floats on this CPU. They are saved as they came.
    dormant: dict[str, Packed] = field(default_factory=dict)

    @classmethod
    def of(
        cls, model: nn.Module, draft: nn.Module, read: Collection[int], example: Call, *options: Any
    ) -> "Skeleton":
        """`draft` is `model` with programs that still have their float weights.

        `read` has the addresses of the weights that PyTorch goes on reading, which stay whole.
        """
        hashed = describe_layers(model)  # first, since it brings their codes up to date
        state, modules = weights_of(model), dict(model.named_modules())
        uses = Counter([*read, *(x.data_ptr() for x in state.values() if not x.is_sparse)])
        factors = {}
        for name, (op, _) in layers_called_once(programs_of(draft)).items():
            weight = state.get(key := _key(name, "weight"))
            is_layer = isinstance(modules.get(name), (nn.Conv2d, nn.Linear))
            if is_layer and weight is not None and uses[weight.data_ptr()] == 1:
                if (own := _factors(op, weight)) is not None:
                    factors[name] = own
                    del state[key]
        for layer in draft.modules():  # its transposed copy serves in place of the original's
            if isinstance(layer, CompactLinear) and (key := _key(layer.name, "weight")) in state:
                state[key] = layer.rows.T
        outline = example.map(lambda x: x.new_empty(x.shape, device="meta"))
        return cls(state, factors, selectors_of(model), hashed, outline, *options)

    def hollow(self, model: nn.Module) -> None:
        """Takes from `model` the weights that `fill` can give back."""
        for name in self.factors:
            layer: Any = model.get_submodule(name)
            layer.weight = nn.Parameter(layer.weight.new_empty(0), False)

    def fill(self, model: nn.Module, programs: Iterable[Program]) -> None:
        """Gives a hollow model its weights. One that has them is left as it is."""
        layers: dict[str, Any] = {name: model.get_submodule(name) for name in self.factors}
        shapes = {name: _full_shape(own) for name, own in layers.items() if not own.weight.numel()}
        for key, value in self.unpacked(programs, shapes).items():
            name, _, kind = key.rpartition(".")
            setattr(layers[name], kind, nn.Parameter(value, False))

    def unpacked(
        self, programs: Iterable[Program], shapes: Mapping[str, tuple[int, ...]]
    ) -> dict[str, Tensor]:
        """By their keys, the parameters of these layers. What a program does not compute is zero."""
        layers, state = layers_called_once(programs), {}
        for name, shape in shapes.items():
            op, factors = with_weights(*layers[name]), self.factors[name]
            if (bias := self.state.get(_key(name, "bias"))) is not None:
                repair = (op.bias - layers[name][0].bias) * factors  # for rounding's mean error
                state[_key(name, "bias")] = bias + _spread(repair, 0, op.rows, len(bias))
            weight = _spread(op.weight * factors.view(-1, 1, 1, 1), 0, op.rows, shape[0])
            state[_key(name, "weight")] = _spread(weight, 1, op.columns, shape[1]).view(shape)
        return state


def programs_of(model: nn.Module) -> list[Program]:
    """In the order of its modules."""
    return [module.program for module in model.modules() if isinstance(module, Region)]


def layers_called_once(programs: Iterable[Program]) -> dict[str, tuple[Conv, Packed]]:
    """By name, with their packed weights."""
    layers = [(op, own.packed[op.output]) for own in programs for op in own.convolutions]
    calls = Counter(op.name for op, _ in layers)
    return {op.name: (op, packed) for op, packed in layers if calls[op.name] == 1}


def _key(layer: str, parameter: str) -> str:
    return f"{layer}.{parameter}".lstrip(".")


def _full_shape(layer: nn.Conv2d | nn.Linear) -> tuple[int, ...]:
    if isinstance(layer, nn.Linear):
        return layer.out_features, layer.in_features
    return layer.out_channels, layer.in_channels // layer.groups, *layer.kernel_size


def _factors(op: Conv, weight: Tensor) -> Tensor | None:
    """None unless each of the operation's filters is a multiple of the layer's own."""
    if weight.data_ptr() == op.weight.data_ptr() and weight.numel() == op.weight.numel():
        return weight.new_ones(len(weight)) if weight.sum().isfinite() else None
    weight = weight if op.rows is None else weight[op.rows]
    weight = (weight if op.columns is None else weight[:, op.columns]).flatten(1)
    folded = op.weight.flatten(1)
    sizes, largest = folded.abs().max(1, keepdim=True)
    peaks = weight.gather(1, largest)
    factors = torch.where(sizes > 0, peaks / folded.gather(1, largest), 0)  # a norm may scale by 0
    fits = ((folded * factors - weight).abs_().amax(1, True) <= 1e-5 * peaks.abs()) | (sizes == 0)
    return factors.flatten() if fits.all() else None


def _spread(x: Tensor, axis: int, places: Tensor | None, size: int) -> Tensor:
    if places is None:
        return x
    return x.new_zeros(*x.shape[:axis], size, *x.shape[axis + 1 :]).index_copy_(axis, places, x)
