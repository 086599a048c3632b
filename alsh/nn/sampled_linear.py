"""A linear layer's outputs and gradients at chosen (input, neuron) pairs only."""

from typing import Any

import torch
from torch import Tensor
from torch.nn import functional as F

from alsh.hashing.tables import Pairs


class SampledLinear(torch.autograd.Function):
    """The autograd function that computes only the chosen outputs."""

    @staticmethod
    def forward(
        ctx: Any, x: Tensor, weight: Tensor, bias: Tensor | None, pairs: Pairs, sparse: bool
    ) -> Tensor:
        ctx.save_for_backward(x, weight)
        ctx.pairs, ctx.sparse = pairs, sparse
        values = pairs.inner_products(x, weight)
        return values.clone() if bias is None else values + bias[pairs.item]

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:  # type: ignore[override]
        (x, weight), pairs = ctx.saved_tensors, ctx.pairs
        for_x = for_weight = for_bias = None
        if ctx.needs_input_grad[0]:
            for_x = _weighted_sums(weight, pairs.item, pairs.starts[:-1], gradient)
        by_neuron, order = pairs.item.sort(stable=True)
        neurons, slot, counts = by_neuron.unique_consecutive(
            return_inverse=True, return_counts=True
        )
        if ctx.needs_input_grad[1]:
            rows = _weighted_sums(x, pairs.query[order], counts.cumsum(0) - counts, gradient[order])
            for_weight = _spread(neurons, rows, len(weight), ctx.sparse)
        if ctx.needs_input_grad[2]:
            sums = gradient.new_zeros(len(neurons)).index_add_(0, slot, gradient[order])
            for_bias = _spread(neurons, sums, len(weight), ctx.sparse)
        return for_x, for_weight, for_bias, None, None


def _weighted_sums(table: Tensor, rows: Tensor, starts: Tensor, weights: Tensor) -> Tensor:
    if len(rows) == 0:
        return table.new_zeros(len(starts), table.shape[1])
    return F.embedding_bag(rows, table, starts, mode="sum", per_sample_weights=weights.contiguous())


def _spread(neurons: Tensor, values: Tensor, count: int, sparse: bool) -> Tensor:
    shape = (count, *values.shape[1:])
    if sparse:
        return torch.sparse_coo_tensor(
            neurons[None], values, shape, is_coalesced=True, check_invariants=False
        )
    return values.new_zeros(shape).index_copy_(0, neurons, values)
