"""From a trained model and its data to a sketch."""

import copy
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from alsh._base.checks import check_choice, check_int
from alsh._base.training import minimise
from alsh.sketch.kernel import KernelModel
from alsh.sketch.race import RaceSketch
from alsh.sketch.representer import TASKS, RepresenterSketch

Teacher = Callable[[Tensor], Any]

_MOST_REFIT_ROWS = 100_000
_MOST_SOLVED_COUNTERS = 4096
_PRIOR_ROWS = 3.0  # a counter needs about this many rows to move from its first value


def distill(
    teacher: Teacher,
    x: Tensor,
    task: str,
    *,
    rows: int = 200,
    columns: int = 8,
    refit_steps: int = 1500,
    seed: int = 0,
    **kernel_settings: Any,
) -> RepresenterSketch:
    """A sketch that imitates `teacher` on the rows of `x`.

    The teacher returns logits for a "binary" (one or two) or "multiclass" task, and values for
    "regression". `kernel_settings` go to `fit_kernel_model`.
    """
    check_int("rows", rows, 1)
    check_int("columns", columns, 2)
    model = fit_kernel_model(teacher, x, task, seed=seed, **kernel_settings)
    return sketch_kernel_model(
        model, teacher, x, task, rows=rows, columns=columns, refit_steps=refit_steps, seed=seed
    )


def fit_kernel_model(
    teacher: Teacher,
    x: Tensor,
    task: str,
    *,
    points: int = 64,
    dimension: int = 8,
    bits: int = 1,
    width: float = 2.0,
    steps: int = 1500,
    lr: float = 0.02,
    seed: int = 0,
) -> KernelModel:
    x, targets = _examples(teacher, x, task)
    check_int("steps", steps, 1)
    # Training sees standardised values; the scales are folded into the model afterwards.
    mean, deviation = x.mean(0), feature_scale(x)
    centre, scale = (targets.mean(0), feature_scale(targets)) if task == "regression" else (0, 1)
    model = KernelModel(
        x.shape[1],
        targets.shape[1],
        points=points,
        dimension=dimension,
        bits=bits,
        width=width,
        seed=seed,
    )
    inputs, wanted = (x - mean) / deviation, (targets - centre) / scale

    def loss(batch: Tensor) -> Tensor:
        return imitation_loss(model(inputs[batch]), wanted[batch], task)

    minimise(model.parameters(), loss, len(x), steps=steps, lr=lr, batch_size=256, seed=seed)
    model.requires_grad_(False)
    model.projection.div_(deviation)
    model.offset.sub_(model.projection @ mean)
    model.weights.mul_(scale)
    model.bias.mul_(scale).add_(centre)
    return model


def sketch_kernel_model(
    model: KernelModel,
    teacher: Teacher,
    x: Tensor,
    task: str,
    *,
    rows: int,
    columns: int,
    refit_steps: int = 1500,
    seed: int = 0,
) -> RepresenterSketch:
    """Algorithm 1, then `refit_steps` of training the counters themselves against the teacher.

    The refit is not in the paper. It takes out most of the noise of having few rows. For a small
    regression sketch it is solved exactly, whatever the number of steps above 0.
    """
    check_int("refit_steps", refit_steps, 0)
    check_int("rows", rows, 1)
    check_int("columns", columns, 2)
    projection = torch.cat([model.projection, model.offset[:, None]], 1)
    blank = torch.zeros(rows, columns, len(model.bias))
    sketch = RepresenterSketch(
        projection, blank, task=task, bits=model.bits, width=model.width, seed=seed
    )
    race = RaceSketch(sketch.family, len(model.bias))
    race.add(model.points, model.weights)
    sketch.counters.copy_(race.unbiased_counters() + model.bias.detach())
    if refit_steps:
        _refit(sketch, *_examples(teacher, x, task), refit_steps, seed)
    return sketch


def imitation_loss(outputs: Tensor, targets: Tensor, task: str) -> Tensor:
    """Classifiers match probabilities: squared error would spend the counters on huge logits."""
    if task == "binary":
        return F.binary_cross_entropy_with_logits(outputs, targets.sigmoid())
    return (
        F.cross_entropy(outputs, targets.softmax(1))
        if task == "multiclass"
        else F.mse_loss(outputs, targets)
    )


def _refit(sketch: RepresenterSketch, x: Tensor, targets: Tensor, steps: int, seed: int) -> None:
    chosen = torch.randperm(len(x), generator=torch.Generator().manual_seed(seed))[
        :_MOST_REFIT_ROWS
    ]
    slots = torch.cat([sketch.slots(x[part]).int() for part in chosen.split(4096)])
    if sketch.task == "regression" and sketch.counters[..., 0].numel() <= _MOST_SOLVED_COUNTERS:
        _solve_counters(sketch.counters, slots, targets[chosen])
    else:
        _train_counters(sketch, slots, targets[chosen], steps, seed)


def _solve_counters(counters: Tensor, slots: Tensor, targets: Tensor) -> None:
    """Ridge regression of what the counters miss on the slots that each input reads."""
    flat = counters.flatten(0, 1)
    missed = targets - F.embedding_bag(slots, flat, mode="mean")
    gram = _PRIOR_ROWS * torch.eye(len(flat), dtype=torch.float64)
    moments = torch.zeros_like(flat, dtype=torch.float64)
    for some, errors in zip(slots.split(4096), missed.split(4096), strict=True):
        hits = torch.zeros(len(some), len(flat)).scatter_(1, some.long(), 1.0)
        gram += hits.T @ hits
        moments += hits.T @ errors
    counters += len(counters) * torch.linalg.solve(gram, moments).view_as(counters)


def _train_counters(
    sketch: RepresenterSketch, slots: Tensor, targets: Tensor, steps: int, seed: int
) -> None:
    scale = feature_scale(targets) if sketch.task == "regression" else torch.ones(1)
    wanted, counters = targets / scale, nn.Parameter(sketch.counters.flatten(0, 1) / scale)

    def loss(batch: Tensor) -> Tensor:
        outputs = (
            counters.index_select(0, slots[batch].flatten()).unflatten(0, (len(batch), -1)).mean(1)
        )
        return imitation_loss(outputs, wanted[batch], sketch.task)

    lr = 0.1 if sketch.task == "regression" else 1.0
    minimise([counters], loss, len(slots), steps=steps, lr=lr, batch_size=256, seed=seed)
    sketch.counters.copy_((counters.detach() * scale).view_as(sketch.counters))


@torch.no_grad()
def _examples(teacher: Teacher, x: Tensor, task: str) -> tuple[Tensor, Tensor]:
    check_choice("task", task, TASKS)
    x = torch.as_tensor(x)
    if x.dim() != 2 or len(x) < 2 or not x.isfinite().all():
        raise ValueError(
            f"x must be finite, of shape (rows, features) with 2 rows or more, not {tuple(x.shape)}"
        )
    like = x
    if isinstance(teacher, nn.Module):
        like = next(teacher.parameters(), x)
        teacher = copy.deepcopy(teacher).eval()
    outputs = [
        torch.as_tensor(teacher(part.to(like))).reshape(len(part), -1) for part in x.split(4096)
    ]
    targets = torch.cat(outputs).cpu().float()
    count = targets.shape[1]
    if (task == "binary" and count > 2) or (task == "multiclass" and count < 2):
        raise ValueError(f"the teacher has {count} outputs, which does not suit a {task} task")
    if not targets.isfinite().all():
        raise ValueError("the teacher gives NaN or infinite outputs")
    return x.cpu().float(), targets.diff(dim=1) if task == "binary" and count == 2 else targets


def feature_scale(x: Tensor) -> Tensor:
    """Indicator columns stay as they are: scaling up a rare one only amplifies noise."""
    deviation = x.std(0)
    return torch.where((deviation == 0) | ((x == 0) | (x == 1)).all(0), 1, deviation)
