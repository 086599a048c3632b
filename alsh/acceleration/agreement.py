"""Measures how closely a changed model follows the original."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from alsh._base.checks import check_choice, some_of
from alsh.acceleration.bounds import ALL_IN_WEIGHT, lower_bound, mean_lower_bound
from alsh.acceleration.outputs import METRICS, class_scores
from alsh.graph.checking import tensors_in

# From a batch's outputs and the original's, a number from 0 to 1 for each image; 1 is agreement.
Metric = Callable[[Any, Any], Tensor]
Tolerance = float | Sequence[float] | Tensor
REGRESSION = "regression"

_TOLERANCES_SQUARED = 10.0  # puts a divergence on the scale of class scores' that agree as often
_DOUBTFUL_MARGIN = 2.0  # in logits: the second class is over a seventh as likely
_RIVALS = 5  # classes that could overtake the first


class Top1:
    """Compares class scores by their top class.

    For class scores. Each method takes one output for each batch.
    """

    name = "top-1 agreement"
    risk_factor = 1.0  # of the risk, in planning how many images its bound needs

    def __init__(self, output: Any, images: int) -> None:
        output = class_scores(output)
        is_tensor = isinstance(output, Tensor) and output.is_floating_point()
        if not is_tensor or output.dim() != 2 or len(output) != images or output.shape[1] < 2:
            found = f"{output.dtype} {tuple(output.shape)}" if torch.is_tensor(output) else None
            raise ValueError(
                f"top-1 agreement needs class scores of shape (N, classes), and this model gives "
                f"{found or type(output).__name__}. Pass metric='cosine' for embeddings, "
                "metric='pixels' for segmentation, metric='regression' with a tolerance for "
                "quantities, or a function of the new and the original output that "
                "gives each image a number from 0 to 1."
            )
        self.are_shares = bool(output.min() >= 0 and (output.sum(1) - 1).abs().max() < 1e-4)
        self.class_count = output.shape[1]
        self.compared = f"the largest of {output.shape[1]} class scores"

    @staticmethod
    def classes(outputs: list[Any]) -> Tensor:
        """Each image's top class."""
        return _joined(outputs).argmax(1)

    def scores(self, got: list[Any], wanted: list[Any]) -> Tensor:
        return (self.classes(got) == self.classes(wanted)).double()

    def bound(self, scores: Tensor, risk: float) -> float:
        return lower_bound(float(scores.sum()), len(scores), risk)

    def doubtful_share(self, outputs: list[Any]) -> float:
        """Of the images: those whose second class is nearly as likely as the first."""
        first, second = self._logits(_joined(outputs)).topk(2).values.T
        return float((first - second < _DOUBTFUL_MARGIN).double().mean())

    def divergence(self, got: list[Any], wanted: list[Any]) -> float:
        ours, theirs = (self._logits(_joined(x)).log_softmax(1) for x in (got, wanted))
        return float((theirs.exp() * (theirs - ours)).sum(1).mean())

    def probe(self, output: Any, generator: torch.Generator) -> Tensor:
        """A random function of the output. Half its squared change estimates the divergence."""
        logits = self._logits(class_scores(output))
        shares = logits.detach().softmax(1)
        noise = shares.sqrt() * torch.randn(logits.shape, generator=generator, dtype=logits.dtype)
        return (logits * (noise - shares * noise.sum(1, keepdim=True))).sum()

    def expected_loss(self, got: list[Any], wanted: list[Any], others: list[Any]) -> float:
        return float(self.chances_of_change(got, wanted, others).mean())

    def chances_of_change(self, got: list[Any], wanted: list[Any], others: list[Any]) -> Tensor:
        """For each image of `wanted` and `others`: the chance that such errors change its class.

        It tries each image's error on every image's margins, which is far steadier than counting.
        """
        ours, theirs, pool = (self._logits(_joined(x)) for x in (got, wanted, [*wanted, *others]))
        count = min(_RIVALS + 1, pool.shape[1])
        moves = (ours - theirs).gather(1, theirs.topk(count).indices)
        leaders = pool.topk(count).values
        gains, margins = moves[:, 1:] - moves[:, :1], leaders[:, :1] - leaders[:, 1:]
        # Around its mean: a confident image's lead shrinks more than a doubtful one's would.
        gains = gains - gains.mean(0)
        return (gains[:, None] > margins).any(2).double().mean(0)

    def _logits(self, output: Tensor) -> Tensor:
        return output.clamp(min=1e-30).log() if self.are_shares else output


class ByMetric:
    """Compares outputs with the user's metric.

    For any output, with the relative squared error as the divergence.
    """

    name = "agreement by the given metric"
    risk_factor = ALL_IN_WEIGHT

    def __init__(self, metric: Metric | str, example: Any, images: int) -> None:
        self.compared = "the given metric"
        if isinstance(metric, str):
            check_choice("metric", metric, [*METRICS, REGRESSION])
            metric, self.compared = METRICS[metric]
        if not callable(metric):
            raise TypeError(f"metric must be a function or a name, not {type(metric).__name__}")
        self.metric = metric
        self.energy = float(self._values([example]).square().sum()) / images or 1.0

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

    def bound(self, scores: Tensor, risk: float) -> float:
        return mean_lower_bound(scores, risk)

    def divergence(self, got: list[Any], wanted: list[Any]) -> float:
        error = float((self._values(got) - self._values(wanted)).square().sum())
        return error / (2 * self.energy * sum(map(_images_in, wanted)))

    def probe(self, output: Any, generator: torch.Generator) -> Tensor:
        values = self._values([output])
        noise = torch.randn(len(values), generator=generator, dtype=values.dtype)
        return values @ noise / math.sqrt(self.energy)

    def expected_loss(self, got: list[Any], wanted: list[Any], others: list[Any]) -> float:
        return 1 - float(self.scores(got, wanted).mean())

    def _values(self, outputs: list[Any]) -> Tensor:
        return torch.cat([x.flatten() for out in outputs for x in _floats_in(out)])


class WithinTolerance(ByMetric):
    """For quantities. An image agrees if each of its outputs is within `tolerance` of the original's."""

    def __init__(self, tolerance: Tolerance | None, example: Any, images: int) -> None:
        self.tolerance = _checked_tolerance(tolerance, _floats_in(example))
        super().__init__(self._agrees, example, images)
        self.energy = _TOLERANCES_SQUARED
        limits = some_of(f"{limit:.4g}" for limit in self.tolerance.flatten().tolist())
        self.compared = f"whether every output is within {limits} of the original's"

    def _agrees(self, new: Any, original: Any) -> Tensor:
        pairs = zip(_floats_in(new), _floats_in(original), strict=True)
        near = [((a - b).abs() <= self.tolerance).reshape(len(b), -1) for a, b in pairs]
        return torch.cat(near, 1).all(1)

    def _values(self, outputs: list[Any]) -> Tensor:
        return torch.cat(
            [(x / self.tolerance).flatten() for out in outputs for x in _floats_in(out)]
        )


def _checked_tolerance(tolerance: Tolerance | None, outputs: list[Tensor]) -> Tensor:
    try:
        limits = torch.as_tensor(tolerance, dtype=torch.float32, device="cpu")
        fits = all(
            torch.broadcast_shapes(limits.shape, x.shape[1:]) == x.shape[1:] for x in outputs
        )
    except (TypeError, ValueError, RuntimeError):
        fits = False
    if not fits or not (limits.isfinite() & (limits > 0)).all():
        raise ValueError(
            f"metric='{REGRESSION}' needs a tolerance in the outputs' own units: a number above 0, or "
            f"one for each of an image's outputs, {tuple(outputs[0].shape[1:])}; not {tolerance!r:.60}"
        )
    return limits


Judge = Top1 | ByMetric


def _joined(outputs: list[Any]) -> Tensor:
    return torch.cat([class_scores(output) for output in outputs])


def _images_in(output: Any) -> int:
    is_by_image = isinstance(output, list) and not torch.is_tensor(output[0])  # as from a detector
    return len(output if is_by_image else tensors_in(output)[0])


def _floats_in(output: Any) -> list[Tensor]:
    if not (parts := [x.float() for x in tensors_in(output) if x.is_floating_point()]):
        raise ValueError("accelerate needs an output with floating-point tensors in it")
    return parts
