"""The Representer Sketch study's teacher, and its baselines at a given number of parameters."""

import copy
from dataclasses import dataclass, replace
from itertools import pairwise

import torch
from torch import Tensor, nn
from torch.nn import functional as F
from torch.nn.utils import prune

from alsh._base.training import minimise
from alsh.experiments.data.tabular import Rows, TabularSet
from alsh.experiments.studies.common.small_models import outputs, parameter_count
from alsh.sketch.distill import feature_scale, imitation_loss
from alsh.sketch.representer import decide

_BATCH_SIZE = 256
_ENOUGH_TO_VALIDATE = 1000
_FOLDS = 4


class Standardised(nn.Module):
    """A network between fixed scalings, which would fold into its first and last layers."""

    def __init__(self, network: nn.Module, x: Tensor, y: Tensor | None) -> None:
        super().__init__()
        self.network = network
        self.mean, self.deviation = x.mean(0), feature_scale(x)
        self.centre, self.scale = (0.0, 1.0) if y is None else (float(y.mean()), float(y.std()))

    def forward(self, x: Tensor) -> Tensor:
        return self.network((x - self.mean) / self.deviation) * self.scale + self.centre


@dataclass(frozen=True)
class Problem:
    task: str
    outputs: int
    train: tuple[Tensor, Tensor]
    validation: tuple[Tensor, Tensor]
    test: tuple[Tensor, Tensor]
    steps: int
    seed: int

    @classmethod
    def from_data(cls, data: TabularSet, steps: int, seed: int) -> "Problem":
        classes = len(data.class_names or [])
        task = "regression" if classes == 0 else "binary" if classes == 2 else "multiclass"
        order = torch.randperm(len(data.train), generator=torch.Generator().manual_seed(0)).numpy()
        held = max(1, len(order) // 8)
        parts: list[Rows] = [data.train[order[held:]], data.train[order[:held]], data.test]
        train, validation, test = (
            (torch.tensor(p.features), torch.tensor(p.targets)) for p in parts
        )
        return cls(task, classes if classes > 2 else 1, train, validation, test, steps, seed)

    def row_scores(self, model: nn.Module, rows: tuple[Tensor, Tensor]) -> Tensor:
        guess = decide(outputs(model, rows[0]), self.task)
        return ((guess - rows[1]).abs() if self.task == "regression" else guess == rows[1]).double()

    def score(self, model: nn.Module, rows: tuple[Tensor, Tensor]) -> float:
        """Accuracy from 0 to 1, or the mean absolute error."""
        return float(self.row_scores(model, rows).mean())

    def cost(self, model: nn.Module) -> float:
        """On the validation rows; lower is better."""
        score = self.score(model, self.validation)
        return score if self.task == "regression" else -score

    def imitation_cost(self, model: nn.Module, teacher: nn.Module) -> float:
        """On the validation rows. Free of the labels' noise, so it tells close models apart."""
        ours, theirs = (outputs(m, self.validation[0]) for m in (model, teacher))
        if self.task == "regression":
            return float(F.l1_loss(ours, theirs))
        return float(imitation_loss(ours, theirs, self.task))

    def network(self, hidden: list[int]) -> nn.Module:
        torch.manual_seed(self.seed)
        sizes = [self.train[0].shape[1], *hidden, self.outputs]
        layers = [layer for a, b in pairwise(sizes) for layer in (nn.Linear(a, b), nn.ReLU())]
        values = self.train[1] if self.task == "regression" else None
        return Standardised(nn.Sequential(*layers[:-1]), self.train[0], values)

    def fit(
        self, model: nn.Module, steps: int, lr: float, teacher: nn.Module | None = None
    ) -> nn.Module:
        x, y = self.train
        soft = None if teacher is None else outputs(teacher, x)

        def loss(rows: Tensor) -> Tensor:
            out = model(x[rows])
            if self.task == "regression":
                hard = F.l1_loss(out[:, 0], y[rows])
            elif self.task == "binary":
                hard = F.binary_cross_entropy_with_logits(out[:, 0], y[rows].float())
            else:
                hard = F.cross_entropy(out, y[rows])
            return hard if soft is None else hard + imitation_loss(out, soft[rows], self.task)

        minimise(
            model.parameters(),
            loss,
            len(x),
            steps=steps,
            lr=lr,
            batch_size=_BATCH_SIZE,
            seed=self.seed,
        )
        return model

    def teacher(self, hidden: list[int]) -> nn.Module:
        """Trained for a short, a middling or a long time, whichever validates better."""
        lengths = [max(1, self.steps // n) for n in (8, 3, 1)]

        def trained(problem: Problem, steps: int) -> nn.Module:
            return problem.fit(problem.network(hidden), steps, 2e-3)

        if len(self.validation[1]) >= _ENOUGH_TO_VALIDATE:
            return min((trained(self, steps) for steps in lengths), key=self.cost)
        # Too few rows to set any aside: cross-validate, then train on all but the test rows.
        x, y = (torch.cat(parts) for parts in zip(self.train, self.validation, strict=True))
        masks = (torch.arange(len(x)) % _FOLDS == fold for fold in range(min(_FOLDS, len(x))))
        folds = [replace(self, train=(x[~m], y[~m]), validation=(x[m], y[m])) for m in masks]
        best = min(lengths, key=lambda steps: sum(f.cost(trained(f, steps)) for f in folds))
        return trained(replace(self, train=(x, y)), best)

    def linear(self) -> nn.Module:
        return self.fit(self.network([]), self.steps, 3e-2)

    def distilled(self, teacher: nn.Module, size: int) -> nn.Module:
        """The widest network with two equal hidden layers that fits."""
        features = self.train[0].shape[1]
        fits = (
            h
            for h in range(size, 0, -1)
            if h * (features + h + self.outputs + 2) + self.outputs <= size
        )
        width = next(fits, 1)
        return self.fit(self.network([width, width]), self.steps, 1e-2, teacher)

    def pruned(self, teacher: nn.Module, size: int, rounds: int) -> nn.Module:
        """Pruning by magnitude, as in the paper, or by magnitude within each layer: the better one.

        Plain pruning this severe can empty a whole layer.
        """
        return min(
            (self._prune(teacher, size, rounds, way) for way in (False, True)), key=self.cost
        )

    def _prune(self, teacher: nn.Module, size: int, rounds: int, by_layer: bool) -> nn.Module:
        model = copy.deepcopy(teacher)
        layers = [module for module in model.modules() if isinstance(module, nn.Linear)]
        *targets, _ = ((layer, name) for layer in layers for name in ("weight", "bias"))
        total = left = parameter_count(model) - self.outputs  # the last bias always stays
        for done in range(1, rounds + 1):
            wanted = min(left, round(total * ((size - self.outputs) / total) ** (done / rounds)))
            scores = {target: getattr(*target).detach().abs() for target in targets}
            if by_layer:  # a share of the tensor's weight, so that small tensors keep more
                scores = {target: score / score.norm() for target, score in scores.items()}
            prune.global_unstructured(targets, prune.L1Unstructured, scores, amount=left - wanted)
            left = wanted
            self.fit(model, max(1, self.steps // 2 // rounds), 3e-3)
        return model
