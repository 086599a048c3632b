"""Rounds a layer for an integer kernel, and repairs it as it goes.

Each weight's rounding error is made up for by the weights that are not rounded yet, by least
squares on the layer's real inputs. This is the method of Frantar et al. 2023.
"""

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from alsh.acceleration.input_statistics import InputStatistics
from alsh.inference.static.kernels import Kernel, precision_of
from alsh.inference.static.kernels.int8 import DEPTHWISE, LANE_BUDGET, lane_loads, lanes_of
from alsh.inference.static.roundings import ByteScale, Int8Rounding, Int16Rounding, Rounding
from alsh.runtime.ops import Conv
from alsh.runtime.watching import HEADROOM

_SLACK = 1.03  # over the largest sum of weights
# A channel's range follows its own values by this power. More would make the weights too uneven.
_EVENNESS, _NARROWEST = 0.5, 1e-3
# A classifier's input has one value an image, and a channel's peak may belong to a class not seen yet.
_FEW_VALUES = 2000  # of a channel; with fewer, that power is halved
_RIDGE = 0.01
_STRIDE = 96  # weights that are rounded between two updates of all the others


def rounded(seen: InputStatistics, kernel: Kernel) -> Rounding:
    """The layer that was watched, for this kernel."""
    if precision_of(kernel) == "int16":
        return Int16Rounding(kernel, float(seen.low.min()), float(seen.high.max()))
    conv, scale = seen.layer.with_weights(), byte_scale(seen)
    if kernel == DEPTHWISE:
        return _rounded_depthwise(conv, scale)
    scales = torch.from_numpy(scale.scales).repeat_interleave(conv.weight[0, 0].numel())
    weight, lanes = conv.weight.flatten(1) / scales, lanes_of(kernel, conv)
    steps = (_SLACK * lane_loads(weight, lanes) / LANE_BUDGET).clamp(min=1e-30)
    wanted = (weight / steps[:, None]).T
    whole, room = torch.empty(wanted.shape, dtype=torch.int8), _Room(lanes, conv.filters)
    for places, covariance in seen.covariances():
        covariance = covariance * torch.outer(scales[places], scales[places])
        order = covariance.diagonal().argsort(descending=True)  # the last have none to repair them
        shares = _shares(covariance[order][:, order], seen.count)
        whole[places[order]] = _round_in_turn(wanted[places[order]], shares, room, places[order])
    bias = conv.bias + steps * ((scales * seen.mean) @ (wanted - whole))
    return Int8Rounding(kernel, scale, whole.T.reshape(conv.weight.shape), steps, bias, True)


def _rounded_depthwise(conv: Conv, scale: ByteScale) -> Int8Rounding:
    """Neighbouring pixels are much alike, so each weight takes on the error of the one before it."""
    weight = conv.weight.flatten(1) / torch.from_numpy(scale.scales)[:, None]
    steps = (_SLACK * lane_loads(weight, lanes_of(DEPTHWISE, conv)) / LANE_BUDGET).clamp(min=1e-30)
    running = (weight / steps[:, None]).cumsum(1).round()
    whole = running.diff(prepend=torch.zeros_like(running[:, :1])).to(torch.int8)
    return Int8Rounding(DEPTHWISE, scale, whole.view(conv.weight.shape), steps, conv.bias, True)


def blank_rounding(conv: Conv, kernel: Kernel) -> Rounding:
    """One that needs no images, for timing: an integer kernel's time does not depend on values."""
    if precision_of(kernel) == "int16":
        return Int16Rounding(kernel, -1, 1)
    scale, zeros = ByteScale(np.ones(conv.channels, np.float32), 0), torch.zeros_like(conv.bias)
    weight = torch.zeros(conv.weight.shape, dtype=torch.int8)
    return Int8Rounding(kernel, scale, weight, zeros, zeros, True)


def byte_scale(seen: InputStatistics) -> ByteScale:
    """It depends on the input alone, so layers that read one value share its bytes."""
    lows, highs = HEADROOM * seen.low.abs(), HEADROOM * seen.high
    low, high = float(lows.max()), float(highs.max())
    if low + high < 1e-20:
        return ByteScale(np.ones(len(lows), np.float32), 0)
    shares = torch.maximum(lows / max(low, 1e-30), highs / max(high, 1e-30))
    power = _EVENNESS / 2 if seen.values < _FEW_VALUES else _EVENNESS
    ranges = (low + high) * shares.clamp(min=_NARROWEST) ** power
    return ByteScale((255 / ranges).numpy(), round(255 * low / (low + high)))


class _Room:
    """What is left of each 16-bit sum's budget, for each filter."""

    def __init__(self, lanes: Tensor, filters: int) -> None:
        self.lanes = lanes.tolist()
        self.above = np.full((max(self.lanes) + 1, filters), LANE_BUDGET, np.float32)
        self.below = -self.above

    def take(self, place: int, wanted: NDArray[np.float32]) -> NDArray[np.float32]:
        """The nearest integers that still fit."""
        above, below = self.above[self.lanes[place]], self.below[self.lanes[place]]
        whole = np.maximum(np.minimum(np.rint(np.minimum(wanted, 127)), above), below)
        above -= np.maximum(whole, 0)
        below -= np.minimum(whole, 0)
        return whole


def _shares(covariance: Tensor, samples: int) -> Tensor:
    """Row i has the share of each earlier weight's error that weight i should take on."""
    covariance = covariance.double()
    variances = covariance.diagonal().clamp_(min=0)
    # With few samples for each input, a light ridge would fit their noise.
    variances += (_RIDGE + len(variances) / (8 * samples)) * (variances + variances.mean()) + 1e-6
    upper = torch.linalg.cholesky(covariance.flip(0, 1)).flip(0, 1)
    return (upper / upper.diagonal()).T.float().contiguous()


def _round_in_turn(wanted: Tensor, shares: Tensor, room: _Room, places: Tensor) -> Tensor:
    """`wanted` is (weights, filters). The inner loop is in NumPy, whose small calls cost less."""
    errors, whole = torch.zeros_like(wanted), np.empty(wanted.shape, np.int8)
    for first in range(0, len(wanted), _STRIDE):
        now = slice(first, first + _STRIDE)
        targets = torch.addmm(wanted[now], shares[now, :first], errors[:first]).numpy()
        own, within, made = wanted[now].numpy(), shares[now, now].numpy(), errors[now].numpy()
        for i, place in enumerate(places[now].tolist()):
            # A matrix product would start NumPy's threads beside PyTorch's.
            owed = np.einsum("i,ij->j", within[i, :i], made[:i])
            whole[first + i] = room.take(place, targets[i] + owed)
            made[i] = own[i] - whole[first + i]
    return torch.from_numpy(whole)
