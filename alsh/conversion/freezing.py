"""Gives each layer of a converted model the one set of filters that it mostly chooses."""

from contextlib import ExitStack
from typing import TypeVar

import torch
from torch import Tensor, nn

from alsh._base.ambient import device_of, preparing
from alsh.conversion.calibration import input_batches
from alsh.conversion.convert import alsh_layers
from alsh.graph.calls import Call
from alsh.graph.copying import copy_model
from alsh.graph.loaders import Batches
from alsh.graph.state import evaluating, leaving_no_trace
from alsh.nn.compact import Compact, as_mask
from alsh.nn.conv import ALSHConv2d
from alsh.nn.selectors import Fixed
from alsh.nn.selectors.voting import VotingSelector

Model = TypeVar("Model", bound=nn.Module)


def freeze(model: Model, batches: Batches) -> Model:
    """A copy of a converted model in which each layer always runs the same filters.

    Its output no longer depends on the batch, and `optimize` runs it on the static kernels. The
    layers are frozen from the input up, each on what the frozen ones before it make of `batches`.
    A selector that votes keeps the set that the sum of all votes chooses. Any other keeps the filters
    that it chose most often, as many as it ran on average. At least one filter stays.
    """
    if not isinstance(model, nn.Module):
        raise TypeError(f"model must be an nn.Module, not {type(model).__name__}")
    if hasattr(model, "kernels") or not alsh_layers(model):
        raise ValueError("freeze takes a model with ALSHConv2d layers, before it is optimized")
    frozen = copy_model(model)
    layers = alsh_layers(frozen)
    waiting = {layer: name for name, layer in layers.items() if layer.selector.chooses_by_input}
    with preparing(device_of(frozen)), evaluating(frozen), torch.no_grad():
        calls = input_batches(frozen, batches, next(iter(layers.values())).weight)
        while waiting:
            tally = _tally_first(frozen, waiting, calls)
            _fix(tally.layer, tally.chosen())
            del waiting[tally.layer]
    return frozen


class _Tally:
    """What one layer chose over many batches."""

    def __init__(self, layer: ALSHConv2d) -> None:
        self.layer, self.images = layer, 0
        self.runs = layer.weight.new_zeros(layer.out_channels, dtype=torch.long)
        self.votes: list[Tensor] = []

    def add(self, x: Compact, active: Tensor) -> None:
        selector = self.layer.selector
        self.images += len(x.data)
        self.runs += as_mask(active, len(self.runs)).expand(len(x.data), -1).sum(0)
        # A subclass with its own forward need not go by the votes.
        if (
            isinstance(selector, VotingSelector)
            and type(selector).forward is VotingSelector.forward
        ):
            self.votes = [sum(self.votes, selector.count_votes(self.layer, x))]

    def chosen(self) -> Tensor:
        selector = self.layer.selector
        if self.votes and isinstance(selector, VotingSelector):
            if len(by_votes := selector.choose(self.votes[0])[0]):
                return by_votes
        count = max(1, round(int(self.runs.sum()) / self.images))
        return self.runs.argsort(descending=True, stable=True)[:count]


def _tally_first(model: nn.Module, waiting: dict[ALSHConv2d, str], calls: list[Call]) -> _Tally:
    """Of the waiting layer that runs first."""
    tallies: list[_Tally] = []

    def watch(_: nn.Module, args: tuple[ALSHConv2d, Compact], active: Tensor) -> None:
        layer, x = args
        if not tallies:
            tallies.append(_Tally(layer))
        if layer is tallies[0].layer:
            tallies[0].add(x, active)

    with leaving_no_trace(model, device_of(model)), ExitStack() as hooks:
        for layer in waiting:
            hooks.enter_context(layer.selector.register_forward_hook(watch))
        for call in calls:
            call.clone().on(model)
    if not tallies:
        raise ValueError(
            f"{', '.join(waiting.values())} never ran on these batches, so there is no set to keep"
        )
    return tallies[0]


def _fix(layer: ALSHConv2d, filters: Tensor) -> None:
    ALSHConv2d._adopt(layer, Fixed(keep=len(filters) / layer.out_channels), seed=0)
    assert isinstance(layer.selector, Fixed)
    layer.selector.typical[filters] = 1
    layer.selector.fitted.fill_(True)
