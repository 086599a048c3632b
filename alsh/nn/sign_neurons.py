"""An `LSHLinear` that finds its neurons by scanning their sign codes."""

import math
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional as F

from alsh._base.ambient import CPU, undisturbed
from alsh._base.checks import check_int
from alsh.hashing.sign_maps import LEADING, whole_bits
from alsh.hashing.tables import Pairs
from alsh.nn.neurons import Neurons
from alsh.nn.sign_selection import SignSelection, default_bits

_SAMPLED_NEURONS = 512


class SignNeurons(Neurons):
    """Takes the neurons with the largest estimates."""

    def attach(
        self,
        *,
        tables: int,
        bits: int | None,
        rank: int | None,
        projection: str,
        seed: int,
        top: int,
        learns: bool,
    ) -> None:
        layer = self.layer
        if (tables, rank, projection) != (32, None, "gaussian"):
            raise ValueError("method='signs' takes no tables, rank or projection")
        check_int("top", top, 1)
        check_int("bits", bits := default_bits(layer.in_features) if bits is None else bits, 1)
        layer.top, layer.subspace = top, None
        with undisturbed(CPU):
            signs = SignSelection(
                layer.in_features, layer.out_features, whole_bits(bits), seed, learns
            )
        layer.signs = signs.to(layer.weight.device).train(layer.training)

    def remember(self, x: Tensor) -> None:
        self.layer.signs.remember(x)

    def rehash(self, examples: Tensor | None) -> None:
        if examples is not None:
            self.remember(examples)
        if not self.layer.weight.is_meta:
            self.layer.signs.rehash(self.layer, examples)

    def select(self, x: Tensor, count: int) -> Pairs:
        return self.layer.signs.select(self.layer, x, count)

    def after_loading(self) -> None:
        layer = self.layer
        if not (layer.weight.is_meta or layer.signs.chosen.is_meta):
            layer.signs.recognise(layer)
            if layer.signs.chosen:
                layer.candidates = min(int(layer.signs.chosen), layer.out_features)

    def macs(self) -> int:
        layer = self.layer
        return layer.in_features * (layer.signs.bits + LEADING) + layer.out_features * (LEADING + 2)

    def settings(self) -> str:
        return f"candidates={self.layer.candidates}, bits={self.layer.signs.bits}"

    def with_the_rest(self, x: Tensor, logits: Tensor) -> Tensor:
        if self.layer.candidates == self.layer.out_features:
            return logits
        return torch.cat([logits, mass_of_the_rest(self.layer, x, logits)], 1)

    def keep_count(self, count: int) -> None:
        super().keep_count(count)
        self.layer.signs.chosen = self.layer.signs.chosen.new_tensor(count)


@torch.no_grad()
def mass_of_the_rest(layer: Any, x: Tensor, active: Tensor) -> Tensor:
    """The inactive neurons as one logit. Without it, a few rivals are pushed down for them all."""
    step = max(1, layer.out_features // _SAMPLED_NEURONS)
    some = slice(int(layer.schedule[0]) % step, None, step)
    bias = None if layer.bias is None else layer.bias[some]
    sample = F.linear(x.to(layer.weight.dtype), layer.weight[some], bias)
    # The sample may hold an active neuron, which must not count hundreds of times.
    bar = active.masked_fill(active == -torch.inf, torch.nan).nanmedian(1, keepdim=True).values
    weight = (layer.out_features - layer.candidates) / sample.shape[1]
    return sample.minimum(bar).logsumexp(1, keepdim=True).to(active) + math.log(weight)
