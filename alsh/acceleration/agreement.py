"""Measures how closely a changed model follows the original, and bounds that from a sample."""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from alsh.graph.checking import tensors_in

# From a batch's outputs and the original's, a number from 0 to 1 for each image; 1 is agreement.
Metric = Callable[[Any, Any], Tensor]

_RIVALS = 5  # classes that could overtake the first


class Top1:
    """Compares class scores by their top class.

    For class scores. Each method takes one output for each batch.
    """

    name = "top-1 agreement"

    def __init__(self, output: Any, images: int) -> None:
        is_tensor = isinstance(output, Tensor) and output.is_floating_point()
        if not is_tensor or output.dim() != 2 or len(output) != images or output.shape[1] < 2:
            found = f"{output.dtype} {tuple(output.shape)}" if torch.is_tensor(output) else None
            raise ValueError(
                f"top-1 agreement needs class scores of shape (N, classes), and this model gives "
                f"{found or type(output).__name__}. Pass metric=, a function of the new and the "
                "original output that gives each image a number from 0 to 1."
            )
        self.are_shares = bool(output.min() >= 0 and (output.sum(1) - 1).abs().max() < 1e-4)

    def scores(self, got: list[Any], wanted: list[Any]) -> Tensor:
        return (torch.cat(got).argmax(1) == torch.cat(wanted).argmax(1)).double()

    def divergence(self, got: list[Any], wanted: list[Any]) -> float:
        ours, theirs = (self._logits(torch.cat(x)).log_softmax(1) for x in (got, wanted))
        return float((theirs.exp() * (theirs - ours)).sum(1).mean())

    def probe(self, output: Any, generator: torch.Generator) -> Tensor:
        """A random function of the output. Half its squared change estimates the divergence."""
        logits = self._logits(output)
        shares = logits.detach().softmax(1)
        noise = shares.sqrt() * torch.randn(logits.shape, generator=generator, dtype=logits.dtype)
        return (logits * (noise - shares * noise.sum(1, keepdim=True))).sum()

    def expected_loss(self, got: list[Any], wanted: list[Any], others: list[Any]) -> float:
        """Tries each image's error on every image's margins, which is far steadier than counting."""
        ours, theirs, pool = (self._logits(torch.cat(x)) for x in (got, wanted, [*wanted, *others]))
        count = min(_RIVALS + 1, pool.shape[1])
        moves = (ours - theirs).gather(1, theirs.topk(count).indices)
        leaders = pool.topk(count).values
        gains, margins = moves[:, 1:] - moves[:, :1], leaders[:, :1] - leaders[:, 1:]
        # Around its mean: a confident image's lead shrinks more than a doubtful one's would.
        gains = gains - gains.mean(0)
        return float((gains[:, None] > margins).any(2).double().mean())

    def _logits(self, output: Tensor) -> Tensor:
        return output.clamp(min=1e-30).log() if self.are_shares else output


class ByMetric:
    """Compares outputs with the user's metric.

    For any output, with the relative squared error as the divergence.
    """

    name = "agreement by the given metric"

    def __init__(self, metric: Metric, example: Any, images: int) -> None:
        if not callable(metric):
            raise TypeError(f"metric must be a function, not {type(metric).__name__}")
        self.metric = metric
        self.energy = float(_flat([example]).square().sum()) / images or 1.0

    def scores(self, got: list[Any], wanted: list[Any]) -> Tensor:
        found = []
        for ours, theirs in zip(got, wanted, strict=True):
            scores, count = torch.as_tensor(self.metric(ours, theirs)).double(), _images_in(theirs)
            if scores.shape != (count,) or not ((scores > -1e-5) & (scores < 1 + 1e-5)).all():
                raise ValueError(
                    f"metric must give a number from 0 to 1 for each of a batch's {count} images, "
                    f"and gave {scores.flatten()[:3].tolist()} in shape {tuple(scores.shape)}"
                )
            found.append(scores.clamp(0, 1))
        return torch.cat(found)

    def divergence(self, got: list[Any], wanted: list[Any]) -> float:
        error = float((_flat(got) - _flat(wanted)).square().sum())
        return error / (2 * self.energy * sum(map(_images_in, wanted)))

    def probe(self, output: Any, generator: torch.Generator) -> Tensor:
        values = _flat([output])
        noise = torch.randn(len(values), generator=generator, dtype=values.dtype)
        return values @ noise / math.sqrt(self.energy)

    def expected_loss(self, got: list[Any], wanted: list[Any], others: list[Any]) -> float:
        return 1 - float(self.scores(got, wanted).mean())


Judge = Top1 | ByMetric


def _images_in(output: Any) -> int:
    is_by_image = isinstance(output, list) and not torch.is_tensor(output[0])  # as from a detector
    return len(output if is_by_image else tensors_in(output)[0])


def _flat(outputs: list[Any]) -> Tensor:
    parts = [
        x.flatten().float() for out in outputs for x in tensors_in(out) if x.is_floating_point()
    ]
    if not parts:
        raise ValueError("accelerate needs an output with floating-point tensors in it")
    return torch.cat(parts)


def lower_bound(successes: float, count: int, risk: float) -> float:
    """Clopper and Pearson's: a lower true rate would do this well less often than `risk`."""
    failures = torch.arange(math.ceil(count - successes - 1e-9) + 1, dtype=torch.float64)
    ways = math.lgamma(count + 1) - (failures + 1).lgamma() - (count - failures + 1).lgamma()
    low, high = 0.0, 1.0
    for _ in range(40):
        rate = (low + high) / 2
        chance = (ways + failures * math.log1p(-rate) + (count - failures) * math.log(rate)).exp()
        low, high = (rate, high) if chance.sum() < risk else (low, rate)
    return low


def images_needed(agreement: float, risk: float) -> int:
    """To show `agreement` when every image agrees."""
    return math.ceil(math.log(risk) / math.log(agreement))


def allowed_loss(agreement: float, count: int, risk: float) -> float:
    """The true share of disagreement at which about three in four such tests pass."""
    low, high = 0, count  # the most failures that still pass
    while high - low > 1:
        middle = (low + high) // 2
        passes = lower_bound(count - middle, count, risk) >= agreement
        low, high = (middle, high) if passes else (low, middle)
    return (low + 0.5 - 0.6 * math.sqrt(low + 0.2)) / count
