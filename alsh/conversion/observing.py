"""Records the intact model's activations, to which repair and the patch tables are fitted."""

import math
from collections import defaultdict
from collections.abc import Collection

import torch
from torch import Tensor, nn

from alsh.graph.calls import Call
from alsh.graph.checking import tensors_in
from alsh.graph.loaders import images_of
from alsh.graph.wiring import Wiring, by_channel, cut_at_layers
from alsh.nn.conv import ALSHConv2d
from alsh.nn.geometry import convolve, spread_places

_ROWS = 16_000  # sampled for each layer, over all batches


class Observations:
    """The sampled activations around each layer.

    By layer name and then by the batch's number: CPU rows at the places that `sample` picks.
    """

    def __init__(
        self,
        model: nn.Module,
        wiring: Wiring,
        batches: list[Call],
        readers: Collection[str],
        weighed: Collection[str],
    ) -> None:
        """`readers` get `targets` and `channels`, and `weighed` layers get `importance`."""
        self.wiring, self.readers, self.weighed = wiring, readers, weighed
        counts = [sum(map(len, images_of(batch))) for batch in batches]
        self.rows = [math.ceil(_ROWS * count / sum(counts)) for count in counts]
        self.targets: dict[str, dict[int, Tensor]] = defaultdict(dict)
        self.importance: dict[str, dict[int, Tensor]] = defaultdict(dict)
        self._moments: dict[str, Tensor] = {}  # of a reader's input channels and a constant
        for number, batch in enumerate(batches):
            with torch.set_grad_enabled(bool(weighed)):
                self._observe(model, number, batch)

    def sample(self, number: int, values: Tensor) -> Tensor:
        """Rows of channels, from (N, C, pixels)."""
        image, pixel = spread_places(len(values), values.shape[2], self.rows[number])
        return values.detach()[image, :, pixel].to("cpu", torch.float32)

    def covariance(self, reader: str) -> Tensor:
        moments = self._moments[reader] / self._moments[reader][-1, -1]
        return moments[:-1, :-1] - moments[-1, :-1, None] * moments[-1, :-1]

    def mean(self, reader: str) -> Tensor:
        return self._moments[reader][-1, :-1] / self._moments[reader][-1, -1]

    def _observe(self, model: nn.Module, number: int, batch: Call) -> None:
        """A value's importance is its part in the energy of what reads it, by their weights.

        So it is zero where a ReLU or a max-pool discards the value.
        """
        leaves: dict[str, Tensor] = {}
        energies: list[Tensor] = []

        def watch(name: str, layer: nn.Conv2d | nn.Linear, x: Tensor, output: Tensor) -> Tensor:
            if x.requires_grad:
                energies.append(_energy(layer, x))
            if name in self.readers and number not in self.targets[name]:
                self._note_reader(number, name, layer, x.detach(), output)
            if name not in self.weighed or name in leaves:
                return output
            leaves[name] = output.requires_grad_()
            return output.clone()

        with cut_at_layers(model, watch):
            outputs = tensors_in(batch.clone().on(model))
            energies += [x.square().sum() for x in outputs if x.requires_grad]
            if not leaves or not energies:
                return
            slopes = torch.autograd.grad(energies, list(leaves.values()), materialize_grads=True)
        for (name, leaf), slope in zip(leaves.items(), slopes, strict=True):
            value, slope = (self.sample(number, by_channel(model, x)) for x in (leaf, slope))
            self.importance[name][number] = _checked((value * slope).abs())

    @torch.no_grad()
    def _note_reader(
        self, number: int, name: str, layer: nn.Conv2d | nn.Linear, x: Tensor, output: Tensor
    ) -> None:
        pixels = self.wiring.pixels.get(name, 1)
        rows = _checked(self.sample(number, by_channel(layer, x, pixels)))
        if isinstance(layer, ALSHConv2d):
            output = convolve(layer, x, layer.weight, layer.bias)
        target = rows if pixels > 1 else self.sample(number, by_channel(layer, output))
        self.targets[name][number] = _checked(target)
        if any(s.is_private and name in s.readers for s in self.wiring.sources.values()):
            rows = nn.functional.pad(rows, (0, 1), value=1)
            self._moments[name] = self._moments.get(name, 0) + (rows.T @ rows).double()


def _energy(layer: nn.Conv2d | nn.Linear, x: Tensor) -> Tensor:
    energies = by_channel(layer, x).square().sum((0, 2))
    norms = layer.weight.detach().transpose(0, 1).flatten(1).square().sum(1)
    return (energies * (norms if len(norms) == len(energies) else norms.mean())).sum()


def _checked(rows: Tensor) -> Tensor:
    if not rows.isfinite().all():
        raise ValueError("the model gives NaN or infinite activations on the calibration data")
    return rows
