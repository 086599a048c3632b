"""Which layers read a convolution's channels, found from gradients and so for any forward."""

from collections import Counter
from collections.abc import Callable, Collection, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor, nn
from torch.autograd.graph import allow_mutation_on_saved_tensors

from alsh._base.ambient import device_of
from alsh.graph.calls import Call
from alsh.graph.checking import tensors_in
from alsh.graph.state import evaluating, leaving_no_trace

OUTPUT = None  # stands for the model's output where a reader's name is expected


@dataclass
class Source:
    """Where one convolution's output goes.

    `channels` has a reader's input channel for each filter, where that is one to one.
    """

    readers: list[str | None] = field(default_factory=list)
    channels: dict[str, Tensor] = field(default_factory=dict)
    is_private: bool = False  # dropping a filter drops a whole input channel of every reader


@dataclass
class Wiring:
    """How a model's convolutions and linear layers are connected."""

    sources: dict[str, Source]
    calls: Counter[str]  # of each layer that mixes channels, in the order of running
    pixels: dict[str, int]  # of a linear layer that reads flattened maps: features per channel


def mixes_channels(layer: nn.Module) -> bool:
    """Whether an output of the layer depends on several input channels."""
    if isinstance(layer, nn.modules.conv._ConvNd):
        return layer.groups < layer.in_channels or layer.groups == 1
    return isinstance(layer, nn.Linear)


@contextmanager
def cut_at_layers(
    model: nn.Module, watch: Callable[[str, Any, Tensor, Tensor], Tensor]
) -> Iterator[None]:
    """Gradients stop at each layer that mixes channels.

    `watch` gets the layer's name, the layer, its input and its output, and returns the output.
    """
    inputs: dict[nn.Module, Tensor] = {}

    def before(layer: nn.Module, args: Any, kwargs: Any) -> Any:
        x = args[0] if args else next(iter(kwargs.values()))
        inputs[layer] = x.clone() if x.requires_grad else x

    def after(layer: nn.Module, _: object, output: Any) -> Any:
        x = inputs.pop(layer)
        return watch(names[layer], layer, x, output.detach()) if torch.is_tensor(output) else None

    names = {layer: name for name, layer in model.named_modules() if mixes_channels(layer)}
    with leaving_no_trace(model, device_of(model)), evaluating(model), ExitStack() as stack:
        for layer in names:
            stack.enter_context(layer.register_forward_pre_hook(before, with_kwargs=True))
            stack.enter_context(layer.register_forward_hook(after, prepend=True))
        if torch.is_grad_enabled():  # code written for inference may change what autograd saved
            stack.enter_context(allow_mutation_on_saved_tensors())
        yield


def by_channel(layer: nn.Module, x: Tensor, pixels: int = 1) -> Tensor:
    """A layer's input as (rows, channels, pixels)."""
    if isinstance(layer, nn.Linear):
        return x.reshape(-1, x.shape[-1] // pixels, pixels)
    return (x[None] if x.dim() == 3 else x).flatten(2)


def find_wiring(model: nn.Module, names: Collection[str], example: Call) -> Wiring:
    """Each named layer's output is replaced by positive numbers, with a gate for each channel."""
    gates = {
        name: (weight := model.get_submodule(name).weight).new_ones(len(weight)).requires_grad_()  # type: ignore[operator,arg-type]
        for name in names
    }
    wiring = Wiring({name: Source() for name in names}, Counter(), {})
    with torch.enable_grad(), _gated(model, gates, example) as seen:
        wiring.calls.update(name for name, _, _ in seen if name is not OUTPUT)
        for reader, layer, x in seen:
            if x.requires_grad:
                _link(wiring, gates, reader, layer, x)
    blank = {name: torch.zeros_like(gate) for name, gate in gates.items()}
    with torch.no_grad(), _gated(model, blank, example) as seen:
        inputs = {
            n: by_channel(m, x, wiring.pixels.get(n, 1)) for n, m, x in seen if n is not OUTPUT
        }
    for name, source in wiring.sources.items():
        source.is_private = bool(source.readers) and wiring.calls[name] == 1
        for reader in source.readers:
            others = [s for s in wiring.sources.values() if s is not source and reader in s.readers]
            source.is_private &= (
                reader in source.channels
                and reader in inputs
                and wiring.calls[reader] == 1
                and not inputs[reader][:, source.channels[reader]].any()
                and all(_are_apart(source, other, reader) for other in others)
            )
    return wiring


def _are_apart(one: Source, other: Source, reader: str) -> bool:
    known = reader in other.channels
    return known and not torch.isin(one.channels[reader], other.channels[reader]).any()


@contextmanager
def _gated(
    model: nn.Module, gates: dict[str, Tensor], example: Call
) -> Iterator[list[tuple[str | None, nn.Module, Tensor]]]:
    """Yields what each layer read, and then the model's outputs."""
    seen: list[tuple[str | None, nn.Module, Tensor]] = []
    generator = torch.Generator().manual_seed(0)

    def watch(name: str, layer: nn.Module, x: Tensor, output: Tensor) -> Tensor:
        seen.append((name, layer, x.clone()))
        if name not in gates:
            return output
        noise = torch.rand(output.shape, generator=generator, device="cpu").to(output)
        return (1 + noise) * gates[name][:, None, None]

    with cut_at_layers(model, watch):
        outputs = tensors_in(example.clone().on(model))
        yield seen + [(OUTPUT, model, x) for x in outputs if x.is_floating_point()]


def _link(
    wiring: Wiring, gates: dict[str, Tensor], reader: str | None, layer: nn.Module, x: Tensor
) -> None:
    """Weighing each input by its place, and dividing by the plain sum, tells where a gate acts."""
    if reader is OUTPUT:
        energies = x.cpu().double().square().sum()[None]
    else:
        energies = by_channel(layer, x).cpu().double().square().sum((0, 2))
    plain, weighed = (
        torch.autograd.grad(total, list(gates.values()), retain_graph=True, allow_unused=True)
        for total in (energies.sum(), energies @ torch.arange(0.5, len(energies)).double())
    )
    for name, effect, moment in zip(gates, plain, weighed, strict=True):
        if effect is None:
            continue
        source = wiring.sources[name]
        source.readers += [reader] * (reader not in source.readers)
        if reader is OUTPUT or not effect.all():
            continue
        places = (moment / effect).cpu()
        pixels = round(float(places.diff().median())) if len(places) > 1 else 1
        pixels = pixels if isinstance(layer, nn.Linear) else 1
        if pixels < 1 or len(energies) % pixels or wiring.pixels.get(reader, pixels) != pixels:
            continue
        channels = (places / pixels).long()
        is_whole = pixels > 1 or (places - channels - 0.5).abs().max() < 0.05
        in_range = channels.min() >= 0 and channels.max() < len(energies) // pixels
        if is_whole and in_range and len(channels.unique()) == len(channels):
            source.channels[reader], wiring.pixels[reader] = channels, pixels
