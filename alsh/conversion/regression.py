"""Least squares for repair: refitting a layer, and ranking channels by how well others stand in."""

from collections.abc import Iterator

import torch
from torch import Tensor

_RIDGE = 0.02  # of each input's energy plus the mean energy
_GRAM_BLOCK = 512


def refit(
    x: Tensor, y: Tensor, weight: Tensor, bias: Tensor | None
) -> tuple[Tensor, Tensor | None]:
    """Weights that take the rows of `x` to those of `y`, shrunk toward the present ones."""
    live = x.any(0).nonzero()[:, 0]
    x = x[:, live]
    error = y - x @ weight[:, live].T
    if bias is not None:
        centre, offset = x.mean(0), error.mean(0)
        x -= centre
        error -= offset
    gram = x.new_zeros(len(live), len(live))
    for start in range(0, len(live), _GRAM_BLOCK):  # Cholesky reads the lower triangle only
        end = start + _GRAM_BLOCK
        gram[start:end, :end] = x[:, start:end].T @ x[:, :end]
    energies = gram.diagonal()
    # With few rows for each input, a light ridge would fit their noise.
    energies += (_RIDGE + len(live) / (8 * len(x))) * (energies + energies.mean()) + 1e-20
    change = torch.cholesky_solve(x.T @ error, torch.linalg.cholesky(gram)).T
    return weight.index_add(1, live, change), None if bias is None else offset - change @ centre


def eliminate(covariance: Tensor, metric: Tensor) -> Iterator[int]:
    """Channels in the order in which to drop them, each the cheapest to rebuild from the rest.

    An error e in the channels costs e' `metric` e. The readers' weights give that metric.
    """
    inverse, metric = torch.linalg.inv(_regularised(covariance)), metric.double().clone()
    dropped = torch.zeros(len(metric), dtype=torch.bool)
    for _ in range(len(metric)):
        costs = (metric.diagonal() / inverse.diagonal()).masked_fill_(dropped, torch.inf)
        channel = int(costs.argmin())
        yield channel
        dropped[channel] = True
        shares = inverse[channel] / inverse[channel, channel]
        row = metric[channel] - metric[channel, channel] / 2 * shares
        metric.addmm_(torch.stack([shares, row], 1), torch.stack([row, shares]), alpha=-1)
        inverse.addr_(inverse[channel].clone(), shares, alpha=-1)


def rebuilding_error(covariance: Tensor, dropped: Tensor) -> Tensor:
    """(dropped, channels): takes centred channels to what the others leave of the dropped ones."""
    rows = torch.linalg.inv(_regularised(covariance))[dropped]
    return torch.linalg.solve(rows[:, dropped], rows)


def _regularised(covariance: Tensor) -> Tensor:
    covariance = covariance.double().clone()
    variances = covariance.diagonal()
    variances += 1e-3 * variances + 1e-6 * variances.mean() + 1e-20
    return covariance
