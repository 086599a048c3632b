"""The integer kernels that each layer could take, with the time and the divergence of each."""

import copy
from collections import defaultdict
from collections.abc import Mapping
from contextlib import ExitStack
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.autograd.graph import allow_mutation_on_saved_tensors

from alsh.acceleration.agreement import Judge
from alsh.acceleration.costs import visit_regions
from alsh.acceleration.input_statistics import few_at_a_time, observe
from alsh.acceleration.rounding import blank_rounding, rounded
from alsh.inference.integers import NativeLayer, native_layers
from alsh.inference.optimized import Optimized
from alsh.inference.static.contest import by_estimate, priced, seconds_by_operation
from alsh.inference.static.kernels import Kernel, pack_rounded, precision_of
from alsh.inference.static.kernels.int8 import DEPTHWISE
from alsh.inference.static.region import Region
from alsh.inference.static.roundings import Rounding
from alsh.inference.stopwatch import least_seconds
from alsh.runtime.integer_forms import PORTABLE, integer_form

_MOST_OF_A_TYPE = 2  # kernels that are timed for a layer
_WORTHWHILE = 0.97  # of the layer's time in the next wider type
_TIMINGS = 3
# Seconds for each byte of weights. The quickest run finds them in the last cache, and a usual one less often.
_FETCHING = 2.5e-11


class Narrowed(NamedTuple):
    """One way to run a layer in integers, with its share of the layer's time and its divergence."""

    rounding: Rounding
    time_share: float
    divergence: float
    size: int = 0  # of its packed weights, in bytes


def integer_times(fast: Optimized, source: nn.Module, x: Tensor) -> dict[tuple[str, Kernel], float]:
    """The integer kernels that save time, each with its time as a share of the exact layer's."""
    return worthwhile(integer_shares(fast, source, x))


def integer_shares(
    fast: Optimized, source: nn.Module, x: Tensor
) -> dict[tuple[str, Kernel], float]:
    """The same for all that are timed, faster or not."""
    layers, shares = native_layers(fast, source), dict[tuple[str, Kernel], float]()
    if not layers or integer_form() == PORTABLE:  # which is slower than floats
        return shares

    def measure(region: Any, inputs: tuple[Tensor, ...]) -> None:
        own = {name: layer for name, layer in layers.items() if layer.region is region}
        shares.update(_shares_in_region(region, own, inputs))

    visit_regions(fast, x, {layer.region for layer in layers.values()}, measure)
    return shares


def _shares_in_region(
    region: Region, layers: Mapping[str, NativeLayer], inputs: tuple[Tensor, ...]
) -> dict[tuple[str, Kernel], float]:
    """All layers try a type together, since an int8 layer gains from neighbours that write bytes."""
    shapes = region.shapes([x.shape for x in inputs])
    rivals: dict[tuple[str, int], Region] = defaultdict(partial(copy.copy, region))
    tried = []
    for name, layer in layers.items():
        op = layer.with_weights()
        for precision in ("int16", "int8"):
            estimates = by_estimate(op, shapes[op.inputs[0]], 1, precision)
            for turn, kernel in enumerate(sorted(k for _, k in estimates[:_MOST_OF_A_TYPE])):
                packed = pack_rounded(op, blank_rounding(op, kernel))
                rivals[precision, turn].use({op.output: packed})
                tried.append((name, kernel, rivals[precision, turn]))
    regions = [region, *rivals.values()]
    calls = [partial(seconds_by_operation, own, inputs) for own in regions]
    timings = [dict(zip(regions, least_seconds(calls), strict=True)) for _ in range(_TIMINGS)]

    def cost(own: Region, name: str) -> float:
        key = layers[name].op.output
        seconds, packed = min(timing[own][key] for timing in timings), own.packed[key]
        return priced(seconds, packed) + _FETCHING * packed.weights.nbytes

    return {(name, k): cost(rival, name) / cost(region, name) for name, k, rival in tried}


def worthwhile(
    shares: Mapping[tuple[str, Kernel], float], keeps_smallest: bool = False
) -> dict[tuple[str, Kernel], float]:
    """A layer's best int16 kernel, and each int8 kernel that is faster than all that round less.

    With `keeps_smallest`, its int8 kernels stay even if they are slower.
    """
    kept, best = {}, defaultdict[str, float](lambda: 1.0)

    def coarseness(key: tuple[str, Kernel]) -> tuple[int, float]:
        return max(key[1].block, 2) * (precision_of(key[1]) == "int8"), shares[key]

    for name, kernel in sorted(shares, key=coarseness):
        if shares[name, kernel] < _WORTHWHILE * best[name]:
            kept[name, kernel] = best[name] = shares[name, kernel]
    in_bytes = [key for key in shares if keeps_smallest and precision_of(key[1]) == "int8"]
    return kept | {key: shares[key] for key in in_bytes}


def round_layers(
    fast: Optimized, source: nn.Module, wanted: list[tuple[str, Kernel]], batches: list[Tensor]
) -> dict[tuple[str, Kernel], Rounding]:
    """From what the layers of `fast` read on these images. It leaves out those that cannot be."""
    layers = native_layers(fast, source)
    layers = {name: layers[name] for name, _ in wanted if name in layers}
    in_bytes = {name for name, kernel in wanted if precision_of(kernel) == "int8"}
    in_bytes -= {name for name, kernel in wanted if kernel == DEPTHWISE}  # which need no patches
    seen = observe(fast, layers, in_bytes, batches) if layers else {}
    return {(name, kernel): rounded(seen[name], kernel) for name, kernel in wanted if name in seen}


def divergences(
    source: nn.Module,
    layers: Mapping[str, NativeLayer],
    roundings: Mapping[tuple[str, Kernel], Rounding],
    batches: list[Tensor],
    judge: Judge,
) -> dict[tuple[str, Kernel], float]:
    """To first order, the output moves by its gradient times the error of the real kernel."""
    trials: dict[str, dict[Kernel, Region]] = defaultdict(dict)
    for (name, kernel), rounding in roundings.items():
        packed = pack_rounded(layers[name].with_weights(), rounding)
        trials[name][kernel] = layers[name].alone(packed)
    squares: dict[tuple[str, Kernel], float] = defaultdict(float)
    generator, images = torch.Generator().manual_seed(0), sum(map(len, batches))
    for x in few_at_a_time(batches):
        for name, (given, out, slope) in _passed(source, list(trials), x, judge, generator):
            op = layers[name].op  # it lacks the channels that the user has pruned
            count = len(out)
            if op.linear:  # which may take a row for each token
                given, out, slope = (t.flatten(0, -2) for t in (given, out, slope))
            given = given if op.columns is None else given[:, op.columns]
            out, slope = (t if op.rows is None else t[:, op.rows] for t in (out, slope))
            for kernel, trial in trials[name].items():
                moves = trial(given)[0].sub_(out).mul_(slope).sum(tuple(range(1, out.dim())))
                moves = moves.view(count, -1).sum(1)
                squares[name, kernel] += float(moves.square().sum())
    return {key: total / (2 * images) for key, total in squares.items()}


def _passed(
    model: nn.Module, names: list[str], x: Tensor, judge: Judge, generator: torch.Generator
) -> list[tuple[str, tuple[Tensor, Tensor, Tensor]]]:
    """Each layer's input, output, and the slope at that output. Nothing if there is no slope."""
    inputs, outputs = {}, {}

    def keep(name: str, layer: nn.Module, args: Any, kwargs: Any, out: Tensor) -> Tensor:
        inputs[name] = (*args, *kwargs.values())[0].detach().clone()
        outputs[name] = out if out.requires_grad else out.detach().requires_grad_()
        return outputs[name].clone()

    with torch.enable_grad(), allow_mutation_on_saved_tensors(), ExitStack() as hooks:
        for name in names:
            layer, hook = model.get_submodule(name), partial(keep, name)
            hooks.enter_context(layer.register_forward_hook(hook, with_kwargs=True))
        probe = judge.probe(model(x.clone()), generator)
        if not probe.requires_grad:
            return []
        slopes = torch.autograd.grad(probe, list(outputs.values()), materialize_grads=True)
    return [
        (name, (inputs[name], out.detach(), slope))
        for (name, out), slope in zip(outputs.items(), slopes, strict=True)
    ]
