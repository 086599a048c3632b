"""Fine-tuning that first fits the classifier to the frozen convolutions' cached features."""

from dataclasses import dataclass

import torch
from torch import Tensor, nn
from torch.nn import functional as F
from tqdm import tqdm

from alsh._base.checks import check_int, check_real
from alsh._base.training import minimise
from alsh.experiments.data.batches import Examples
from alsh.experiments.errors import UserError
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
        classifier = _classifier_of(model)
        device = next(classifier.parameters()).device
        features, labels = self._features(model.eval(), classifier, device)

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
    def _features(
        self, model: nn.Module, classifier: nn.Module, device: torch.device
    ) -> tuple[Tensor, Tensor]:
        """The classifier's inputs, and their labels."""
        count = -(-len(self.examples) // _FEATURE_BATCH)
        latest: list[Tensor] = []
        features, done = torch.empty(0), 0
        hook = classifier.register_forward_pre_hook(lambda _, inputs: latest.append(inputs[0]))
        with hook, self.recipe.arithmetic(device):
            for x, _ in tqdm(
                self.examples.batches(_FEATURE_BATCH), "features", count, disable=None
            ):
                model(x.to(device))
                batch = latest.pop()
                if not done:  # one block: small ones between large temporaries fragment the heap
                    features = torch.empty(len(self.examples), *batch.shape[1:], dtype=batch.dtype)
                features[done : done + len(batch)] = batch
                done += len(batch)
        return features, torch.from_numpy(self.examples.split.labels[self.examples.rows])


def _classifier_of(model: nn.Module) -> nn.Module:
    """Its last module if that is named `classifier`, as in ours, or else its last Linear."""
    name, last = list(model.named_children())[-1]
    if name == "classifier" and any(isinstance(layer, nn.Linear) for layer in last.modules()):
        return last
    if linears := [layer for layer in model.modules() if isinstance(layer, nn.Linear)]:
        return linears[-1]
    raise UserError("warm_up trains a model's last Linear, and this has none; set warm_up.epochs=0")
