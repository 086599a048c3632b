"""Newton sketch for logistic regression."""

from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn import functional as F

from alsh._base.checks import check_int, check_real
from alsh.hashing.projections import Projection, make_projection


@dataclass(frozen=True)
class NewtonResult:
    """The solution that Newton's method found, and its progress."""

    weights: Tensor
    losses: list[float]  # at the start and after each step
    converged: bool


def logistic_hessian(x: Tensor, weights: Tensor, sketch: Projection | None = None) -> Tensor:
    """Of the summed loss; with `sketch`, from that projection of the Hessian's square root."""
    p = torch.sigmoid(x @ weights)
    root = x.T * (p * (1 - p)).sqrt()
    if sketch is None:
        return root @ root.T
    root = sketch(root)
    return root @ root.T / sketch.out_features


def newton_sketch(
    x: Tensor,
    labels: Tensor,
    *,
    sketch_size: int | None,
    projection: str = "hd3hd2hd1",
    l2: float = 0.0,
    steps: int = 100,
    tolerance: float = 1e-8,
    seed: int = 0,
) -> NewtonResult:
    """Minimise sum(log(1 + exp(-label * x.w))) + l2 / 2 * |w|^2, for labels of -1 and +1.

    Each step draws a new sketch of `sketch_size` rows; None gives exact Newton. It stops when half
    the squared Newton decrement is below `tolerance`.
    """
    if (
        x.dim() != 2
        or labels.shape != x.shape[:1]
        or not x.is_floating_point()
        or not x.isfinite().all()
    ):
        raise ValueError(
            "x must be finite floats of shape (rows, features), with one label per row"
        )
    if not (labels.abs() == 1).all():
        raise ValueError("labels must be -1 or +1")
    check_real("l2", l2, 0, ends="[)")
    check_int("steps", steps, 1)
    if sketch_size is not None:
        check_int("sketch_size", sketch_size, 1 if l2 else x.shape[1])
    signed = x.detach() * labels[:, None]

    def loss(w: Tensor) -> float:
        margins, w = (signed @ w).cpu().double(), w.cpu().double()  # MPS has no float64
        return float(F.softplus(-margins).sum() + l2 / 2 * w.square().sum())

    weights = x.new_zeros(x.shape[1])
    losses = [loss(weights)]
    for step in range(steps):
        gradient = l2 * weights - signed.T @ torch.sigmoid(-(signed @ weights))
        sketch = None
        if sketch_size is not None:
            sketch = make_projection(projection, len(x), sketch_size, seed * 2**32 + step).to(
                x.device
            )
        hessian = logistic_hessian(signed, weights, sketch)
        hessian.diagonal().add_(l2)
        # Features may repeat, and MPS has no eigensolver.
        direction = -torch.linalg.pinv(hessian.cpu(), hermitian=True).to(gradient) @ gradient
        slope = float(gradient @ direction)
        if -slope / 2 < tolerance:
            return NewtonResult(weights, losses, True)
        sizes = (0.5**halvings for halvings in range(40))
        size = next(
            (s for s in sizes if loss(weights + s * direction) < losses[-1] + 0.1 * s * slope), 0
        )
        if size == 0:  # rounding hides any further gain
            break
        weights = weights + size * direction
        losses.append(loss(weights))
    return NewtonResult(weights, losses, False)
