"""Estimates how far the output would move with each smaller set of a layer's filters."""

from collections import defaultdict
from contextlib import ExitStack
from dataclasses import dataclass
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn
from torch.autograd.graph import allow_mutation_on_saved_tensors

from alsh.acceleration.agreement import Judge
from alsh.conversion.regression import rebuilding_error
from alsh.conversion.repair import Fitting
from alsh.graph.wiring import by_channel

_FEWEST = 0.25  # of a layer's filters
_MOST_LEVELS = 12


@dataclass(frozen=True)
class Level:
    """One number of filters that a layer could keep, and what that would cost."""

    filters: int
    divergence: float
    nonzero_share: float  # of the layer's outputs that are not zero, in the filters that stay


def filter_counts(filters: int) -> list[int]:
    """Falling, and in whole vectors where there are several: a part of one takes as long."""
    step = 16 * max(1, round(filters * (1 - _FEWEST) / _MOST_LEVELS / 16)) if filters > 32 else 4
    return [n for n in range((filters - 1) // step * step, 0, -step) if n >= _FEWEST * filters]


def measure_levels(
    fitting: Fitting, names: list[str], batches: list[Tensor], judge: Judge
) -> dict[str, list[Level]]:
    """To first order, the output moves by its gradient times what repair cannot rebuild."""
    orders = {name: fitting.ranking(name).argsort(descending=True) for name in names}
    counts = {name: filter_counts(len(order)) for name, order in orders.items()}
    errors = {name: _errors(fitting.covariance(name), orders[name], counts[name]) for name in names}
    squares: dict[str, Any] = defaultdict(float)
    nonzeros: dict[str, Any] = defaultdict(float)
    generator, images = torch.Generator().manual_seed(0), sum(map(len, batches))
    for x in (part for batch in batches for part in batch.split(8)):
        seen = _inputs_and_slopes(fitting, fitting.readers(names), x, judge, generator)
        for name in names:
            moves = torch.zeros(len(x), len(counts[name]))
            for reader, channels in fitting.wiring.sources[name].channels.items():
                values, slopes = (t[:, channels] for t in seen[reader])
                nonzeros[name] += (values != 0).sum((0, 2))
                values = values - fitting.seen.mean(reader)[channels, None].float()
                crossed = (slopes @ values.mT).flatten(1)  # (rows, channels * channels)
                moves += (crossed @ errors[name].T).view(len(x), -1, len(counts[name])).sum(1)
            squares[name] += moves.square().sum(0)
    levels = {}
    for name, order in orders.items():
        divergences = (squares[name] / (2 * images)).cummax(0).values.tolist()
        shares = (nonzeros[name][order] + 1).cumsum(0) / (nonzeros[name] + 1).sum()
        levels[name] = [Level(len(order), 0, 1)] + [
            Level(n, divergence, float(shares[n - 1]))
            for n, divergence in zip(counts[name], divergences, strict=True)
        ]
    return levels


def _errors(covariance: Tensor, order: Tensor, counts: list[int]) -> Tensor:
    """(levels, channels * channels): each takes the centred channels to their error."""
    errors = torch.zeros(len(counts), len(order), len(order))
    for error, count in zip(errors, counts, strict=True):
        error[order[count:]] = rebuilding_error(covariance, order[count:]).float()
    return errors.flatten(1)


def _inputs_and_slopes(
    fitting: Fitting, readers: list[str], x: Tensor, judge: Judge, generator: torch.Generator
) -> dict[str, tuple[Tensor, Tensor]]:
    model, inputs = fitting.intact, {}

    def own_input(name: str, layer: nn.Module, args: Any, kwargs: Any) -> Any:
        inputs[name] = (*args, *kwargs.values())[0].clone().requires_grad_()
        return (inputs[name],), {}

    with torch.enable_grad(), allow_mutation_on_saved_tensors(), ExitStack() as hooks:
        for name in readers:
            layer, hook = model.get_submodule(name), partial(own_input, name)
            hooks.enter_context(layer.register_forward_pre_hook(hook, with_kwargs=True))
        probe = judge.probe(model(x.clone()), generator)
        if not probe.requires_grad:
            raise ValueError(
                "accelerate needs a differentiable output: remove any argmax or detach"
            )
        slopes = torch.autograd.grad(probe, list(inputs.values()), materialize_grads=True)
    found = {}
    for (name, value), slope in zip(inputs.items(), slopes, strict=True):
        layout = partial(by_channel, model.get_submodule(name), pixels=fitting.wiring.pixels[name])
        found[name] = layout(value.detach()), layout(slope)
    return found
