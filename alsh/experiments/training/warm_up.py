"""Fine-tuning that first fits the classifier to the frozen convolutions' cached features."""

from dataclasses import dataclass

import torch
from torch import Tensor, nn
from torch.nn import functional as F
from tqdm import tqdm

from alsh._checks import check_int, check_real
from alsh._training import minimise
from alsh.experiments.data.batches import Examples
from alsh.experiments.training import distributed
from alsh.experiments.training.loop import EpochPlan, History
from alsh.experiments.training.recipe import OptimizerRecipe

_FEATURE_BATCH = 64


@dataclass(frozen=True)
class WarmUp:
    """The keys of `warm_up` in the config."""

    epochs: int
    lr: float
    batch_size: int

    def __post_init__(self) -> None:
        check_int("warm_up.epochs", self.epochs, 0)
        check_real("warm_up.lr", self.lr, 0)
        check_int("warm_up.batch_size", self.batch_size, 1)


class FineTuning(EpochPlan):
    """The plan that trains the classifier alone before the first epoch.

    A fresh classifier's first gradients would undo what the convolutions have learned.
    """

    def __init__(
        self, epochs: int, warm_up: WarmUp, examples: Examples, recipe: OptimizerRecipe, seed: int
    ) -> None:
        super().__init__(epochs)
        self.warm_up, self.examples, self.recipe, self.seed = warm_up, examples, recipe, seed

    def start_epoch(self, model: nn.Module, history: History) -> None:
        if history["epochs"]:
            return
        classifier = model.get_submodule("classifier")
        device = next(classifier.parameters()).device
        features, labels = self._features(model.get_submodule("features").eval(), device)

        def loss(rows: Tensor) -> Tensor:
            with self.recipe.arithmetic(device):
                logits = classifier(features[rows].to(device))
            return F.cross_entropy(logits.float(), labels[rows].to(device))

        torch.manual_seed(self.seed)
        minimise(
            classifier.train().parameters(),
            loss,
            len(labels),
            steps=self.warm_up.epochs * -(-len(labels) // self.warm_up.batch_size),
            lr=self.warm_up.lr,
            batch_size=self.warm_up.batch_size,
            seed=self.seed,
        )
        for parameter in classifier.parameters():  # ranks may round differently
            parameter.data.copy_(distributed.mean_over_ranks(parameter.data))

    @torch.no_grad()
    def _features(self, convolutions: nn.Module, device: torch.device) -> tuple[Tensor, Tensor]:
        count = -(-len(self.examples) // _FEATURE_BATCH)
        batches = tqdm(self.examples.batches(_FEATURE_BATCH), "features", count, disable=None)
        with self.recipe.arithmetic(device):
            pairs = [(convolutions(x.to(device)).flatten(1).cpu(), y) for x, y in batches]
        return torch.cat([x for x, _ in pairs]), torch.cat([y for _, y in pairs])
