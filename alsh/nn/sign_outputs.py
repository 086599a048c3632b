"""What an output layer with sign codes needs beside its candidates: when to scan, and the rest's loss."""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional as F

from alsh import _extension
from alsh.graph.exporting import is_exporting

_SAMPLED_NEURONS = 512


def why_gradients_or_graph(layer: Any, input: Tensor) -> str | None:
    """Why every output is needed, whatever the call's size."""
    if torch.is_grad_enabled() and any(x.requires_grad for x in (input, *layer.parameters())):
        return "gradients are being recorded; call it under torch.no_grad()"
    return "it is being exported" if is_exporting() else None


def plan_call(layer: Any, input: Tensor) -> Callable[[Tensor], Tensor | None] | str:
    """What gives an `LSHLinear`'s outputs for inputs like this one, or why it should run dense."""
    inputs = len(layer._rows(input))
    if _extension.native is None or not input.is_cpu or layer.weight.dtype == torch.float64:
        return "the scan needs the native kernel, a CPU, and float32 or less"
    if input.dim() > 2 and input.shape[-2] > layer.longest_prompt:
        return f"a prompt of more than {layer.longest_prompt} positions is scored exactly"
    shape = (layer.in_features, layer.out_features, layer.signs.bits)
    if not (inputs and scan_pays(inputs, *shape, layer.candidates)):
        return "dense is faster for this size"
    if (codes := layer.signs.codes(layer)) is None:
        return "a weight is not finite"
    return codes.outputs_for(input, layer.top, layer.candidates)


def scan_pays(inputs: int, features: int, outputs: int, bits: int, candidates: int) -> bool:
    """Whether the scan should beat a dense product, by rough rates in nanoseconds of one AVX2 core.

    A timing would be more exact, but would make the outputs depend on the machine's load.
    """
    weights = features * outputs
    dense = weights * max(0.3 if weights > 4e6 else 0.08, 0.025 * inputs)
    each = outputs * (bits / 400 + 1.2) + features * bits / 25 + candidates * (features / 4 + 30)
    return 25_000 + inputs * each < dense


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
