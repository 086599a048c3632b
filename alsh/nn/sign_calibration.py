"""Fits a trained layer's sign codes, and finds how many candidates it needs."""

import warnings
from dataclasses import dataclass

import torch
from torch import Tensor, nn

from alsh.hashing.sign_maps import sample_of
from alsh.nn.sign_selection import SignSelection

FEWEST_INPUTS = 200
_MOST_FITTED, _MOST_HELD_OUT = 8192, 1024


@dataclass(frozen=True)
class Calibration:
    """What calibration chose for a layer, and how that did on inputs that the fit did not see."""

    candidates: int
    recall: float  # the share of the `top` largest outputs that were among the candidates
    top_recall: float  # the same for the largest alone
    fitted_inputs: int
    held_out_inputs: int


def calibrate_signs(
    layer: nn.Linear, selection: SignSelection, inputs: Tensor, top: int, recall: float
) -> Calibration:
    """The last quarter is held out, since neighbouring inputs, such as a text's, are much alike."""
    inputs = _distinct(inputs.detach().to(layer.weight.device, torch.float32))
    if len(inputs) < FEWEST_INPUTS:
        raise ValueError(
            f"calibration needs at least {FEWEST_INPUTS} distinct inputs of the layer, and got "
            f"{len(inputs)}; a few thousand are better"
        )
    split = len(inputs) * 3 // 4
    fitted, held = (
        sample_of(inputs[:split], _MOST_FITTED),
        sample_of(inputs[split:], _MOST_HELD_OUT),
    )
    selection.rehash(layer, fitted)
    if (codes := selection.codes(layer)) is None:
        raise ValueError("the layer's weights hold NaN or infinite values")
    truth, outputs = _largest(layer, held, top), layer.out_features
    if truth.numel() * (1 - recall) < 1 and recall < 1:
        message = f"{len(held)} held-out inputs are too few to show a recall of {recall}"
        warnings.warn(message, stacklevel=4)
    depth = min(outputs, max(1024, 4 * top))
    while True:
        ranks = []
        for x, best in zip(held.split(64), truth.split(64), strict=True):
            if (found := codes.search(x, depth, depth, exact=False)) is None:
                raise ValueError("the calibration inputs are too large for float32")
            places = torch.full((len(x), outputs + 1), outputs - 1, device=x.device)
            order = torch.arange(depth, device=x.device).expand(len(x), -1)
            ranks.append(places.scatter_(1, found.rows % (outputs + 1), order).gather(1, best))
        needed = _candidates_for(torch.cat(ranks), recall) if recall < 1 else outputs
        if needed < outputs or depth == outputs or recall == 1:
            break
        depth = min(outputs, 8 * depth)
    candidates = min(outputs, max(needed, top))
    hits = (torch.cat(ranks) < candidates).float()
    return Calibration(
        candidates, float(hits.mean()), float(hits[:, 0].mean()), len(fitted), len(held)
    )


def _distinct(inputs: Tensor) -> Tensor:
    """In their first order. A copy among the held-out inputs would flatter the fit."""
    if not inputs.isfinite().all():
        raise ValueError("the calibration inputs hold NaN or infinite values")
    rows = inputs.cpu().contiguous().numpy()
    first = {row.tobytes(): place for place, row in reversed(list(enumerate(rows)))}
    return inputs[sorted(first.values())]


def _largest(layer: nn.Linear, inputs: Tensor, top: int) -> Tensor:
    weight, bias = layer.weight.float(), None if layer.bias is None else layer.bias.float()
    parts = (nn.functional.linear(x, weight, bias) for x in inputs.split(128))
    return torch.cat([outputs.topk(top).indices for outputs in parts])


def _candidates_for(ranks: Tensor, recall: float) -> int:
    """The fewest that meet `recall` with two standard errors to spare, or else find everything."""
    low, high = 1, int(ranks.max()) + 1
    while low < high:
        middle = (low + high) // 2
        shares = (ranks < middle).double().mean(1)
        meets = shares.mean() - 2 * shares.std() / len(shares) ** 0.5 >= recall
        low, high = (low, middle) if meets else (middle + 1, high)
    return low
