"""An output layer with sign codes, in evaluation: whether a call is dense, estimated or deferred."""

from collections.abc import Callable
from functools import partial
from typing import Any, Literal

import torch
from torch import Tensor
from torch.nn import functional as F

from alsh._base import extension
from alsh._base.prepared import marks_of
from alsh.graph.exporting import is_exporting
from alsh.hashing.signs import SignCodes
from alsh.nn.deferring.bounds import BoundedOutputs, Source
from alsh.nn.deferring.pending import Pending
from alsh.nn.deferring.scope import Scope, current_scope
from alsh.nn.deferring.scores import DeferredScores
from alsh.nn.sign_neurons import SignNeurons, mass_of_the_rest

__all__ = ["SignOutputs", "mass_of_the_rest", "plan_call", "scan_pays", "why_gradients_or_graph"]

_DENSE_IS_FASTER = "dense is faster for this size"


class SignOutputs(SignNeurons):
    """Trains on the active neurons, and otherwise gives every output."""

    def forward(self, input: Tensor, labels: Tensor | None) -> Tensor:
        layer = self.layer
        if layer.training and (labels is not None or layer.signs.recent is not None):
            return super().forward(input, labels)
        if torch.compiler.is_dynamo_compiling() and not is_exporting():
            return torch.compiler.disable(self._all_outputs)(input, is_compiled=True)
        return self._all_outputs(input)

    def _all_outputs(self, input: Tensor, is_compiled: bool = False) -> Tensor:
        layer = self.layer
        plan: Callable[[Tensor], Tensor | None] | str
        if (why := why_gradients_or_graph(layer, input)) is not None:
            plan = why
        elif (scope := current_scope.get()) is None:
            plan = plan_call(layer, input)
        else:
            plan = _why_not_deferred(layer, input, is_compiled) or partial(_deferred, layer, scope)
        if not isinstance(plan, str) and (out := plan(input)) is not None:
            vars(layer).update(why_dense=None, active_share=layer.keep)
            return out
        why = plan if isinstance(plan, str) else "an input is not finite"
        vars(layer).update(why_dense=why, active_share=1.0)
        return F.linear(input, layer.weight, layer.bias)


def why_gradients_or_graph(layer: Any, input: Tensor) -> str | None:
    """Why every output is needed, whatever the call's size."""
    if torch.is_grad_enabled() and any(x.requires_grad for x in (input, *layer.parameters())):
        return "gradients are being recorded; call it under torch.no_grad()"
    return "it is being exported" if is_exporting() else None


def plan_call(layer: Any, input: Tensor) -> Callable[[Tensor], Tensor | None] | str:
    """What gives exact candidates and estimates for inputs like this one, or why to run dense."""
    if why := _why_no_scan(layer, input):
        return why
    inputs = input.shape[:-1].numel()
    positions = inputs if layer.reads_texts else input.shape[-2] if input.dim() > 2 else 1
    if positions > layer.longest_prompt:
        if layer.longest_prompt == 0:
            return "outside generate() and alsh.decoding(), every output is exact"
        return f"a prompt of {positions} positions is scored exactly"
    if isinstance(codes := _codes_for(layer, "some", inputs), str):
        return codes
    return codes.outputs_for(input, layer.top, layer.candidates)


def scan_pays(inputs: int, features: int, outputs: int, bits: int, candidates: int) -> bool:
    """Whether the scan should beat a dense product, by rough rates in nanoseconds of one AVX2 core.

    A timing would be more exact, but would make the outputs depend on the machine's load.
    """
    weights = features * outputs
    dense = weights * max(0.3 if weights > 4e6 else 0.08, 0.025 * inputs)
    each = outputs * (bits / 400 + 1.2) + features * bits / 25 + candidates * (features / 4 + 30)
    return 25_000 + inputs * each < dense


def _why_no_scan(layer: Any, input: Tensor) -> str | None:
    layer._check_input(input)
    if extension.native is None or not input.is_cpu or layer.weight.dtype == torch.float64:
        return "the scan needs the native kernel, a CPU, and float32 or less"
    if layer.in_features != layer.signs.features:
        return "the codes were fitted to another number of features"
    return None if input.numel() else _DENSE_IS_FASTER


def _why_not_deferred(layer: Any, input: Tensor, is_compiled: bool) -> str | None:
    if is_compiled:
        return "a compiled graph reads every output"
    if torch.is_autocast_enabled("cpu") or input.dtype != layer.weight.dtype:
        return "autocast or the input's type changes how outputs are rounded"
    if not layer.weight.is_contiguous():
        return "the weight's rows are not contiguous"
    return _why_no_scan(layer, input)


def _deferred(layer: Any, scope: Scope, input: Tensor) -> Tensor:
    """A stretch of decoding reads all the weights once, and then only if PyTorch sees a change."""
    source, weights = scope.sources.get(layer), [layer.weight, layer.bias]
    marks = marks_of([x for x in weights if x is not None])
    if source is None or (source.marks, source.outputs) != (marks, layer.out_features):
        source = scope.sources[layer] = Source(layer, partial(_codes_for, layer, "all"))
    x = input if input.dtype == torch.float32 else input.float()
    return DeferredScores(Pending(BoundedOutputs(source, x.numpy(force=True).copy())), scope.alive)


def _codes_for(layer: Any, check: Literal["all", "some"], inputs: int) -> SignCodes | str:
    signs = layer.signs
    if not scan_pays(inputs, layer.in_features, layer.out_features, signs.bits, layer.candidates):
        return _DENSE_IS_FASTER
    return signs.codes(layer, check) or "a weight is not finite"
