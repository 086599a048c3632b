"""LSHLinear in three places: an MLP's hidden layer, a very wide output layer, and classifiers."""

from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

import alsh
from alsh.experiments.data.batches import Examples
from alsh.experiments.evaluation import evaluate
from alsh.experiments.storage import remembered
from alsh.experiments.studies.full_size import full_size_model, full_size_task
from alsh.experiments.studies.setup import Setup
from alsh.experiments.studies.small_models import accuracy, as_tensors, fit_classifier
from alsh.experiments.studies.trained import inputs_from
from alsh.experiments.studies.wide_output import compare_at
from alsh.experiments.timing import interleaved, threads
from alsh.hashing.tables import Pairs
from alsh.nn.selectors.base import budget


class RandomlySampled(alsh.LSHLinear):
    """The control: as many neurons, drawn at random for each input."""

    def select(self, x: Tensor) -> Pairs:
        chosen = (
            torch.rand(len(x), self.out_features).topk(budget(self.keep, self.out_features)).indices
        )
        rows = torch.arange(len(x)).repeat_interleave(chosen.shape[1])
        return Pairs(rows, chosen.sort().values.flatten(), len(x))


def measure(setup: Setup) -> dict[str, Any]:
    settings = setup.settings("lsh-linear")
    return {
        "settings": settings,
        "mlp": _mlp(setup, settings["mlp"]),
        "wide": [
            compare_at(width, settings["wide"], setup.cfg.seed)
            for width in settings["wide"]["outputs"]
        ],
        "classifiers": [
            _classifier(setup, name, settings["classifier"]) for name in ("alexnet", "vgg11")
        ],
    }


def _mlp(setup: Setup, settings: dict[str, Any]) -> dict[str, Any]:
    data = setup.images(settings["dataset"], 28)
    (x, y), (test_x, test_y) = as_tensors(data)
    mean = x.flatten(1).mean(0)  # uncentred, all digits point the same way and hash alike

    def run(method: str) -> dict[str, float]:
        torch.manual_seed(setup.cfg.seed)
        hidden = nn.Linear(784, settings["hidden"])
        if method != "dense":
            kind = RandomlySampled if method == "random" else alsh.LSHLinear
            layer = settings["layer"] | ({} if method == "lsh" else {"rank": None})
            hidden = kind.from_linear(hidden, keep=settings["keep"], seed=setup.cfg.seed, **layer)
        model = nn.Sequential(hidden, nn.ReLU(), nn.Linear(settings["hidden"], 10))
        fit_classifier(
            model,
            (x.flatten(1) - mean, y),
            settings["epochs"],
            lr=settings["lr"],
            seed=setup.cfg.seed,
        )
        score = accuracy(model, (test_x.flatten(1) - mean, test_y))
        return {
            "accuracy": score,
            "active": getattr(hidden, "active_share", 1.0),
            "hashing_macs": hidden.hashing_macs if type(hidden) is alsh.LSHLinear else 0,
        }

    return {
        method: setup.remembered(["lsh-mlp", data.digest, settings, method], partial(run, method))
        for method in ("dense", "lsh", "lsh, no subspace", "random")
    }


def _classifier(setup: Setup, name: str, settings: dict[str, Any]) -> dict[str, Any]:
    """Accuracy on the profile's trained model; time on it and on the 224-pixel one."""
    job = setup.pipeline(model=name)
    subjects = {
        "trained": (job.dense_model(), job.task.test),
        "full size": (
            full_size_model(setup, name, 1000, settings["width"]),
            full_size_task(setup).test,
        ),
    }
    result: dict[str, Any] = {"model": name, "dataset": job.cfg.data.name}
    for subject, (dense, examples) in subjects.items():
        inputs = inputs_from(examples, 1, settings["rounds"] + 1)
        models = {"dense": alsh.optimize(dense, inputs[0])}
        for keep in settings["keep"]:
            sparse = alsh.convert(dense, layers=[], linear_keep=keep, seed=setup.cfg.seed)
            models[str(keep)] = alsh.optimize(sparse, inputs[0])
        with threads(1):
            result[subject] = interleaved(models, inputs)
        if subject == "trained":
            result["accuracy"] = {
                key: remembered(
                    job.baseline_run.folder,
                    ["linear_keep", key],
                    partial(_accuracy, model, examples),
                )
                for key, model in models.items()
            }
    return result


def _accuracy(model: nn.Module, examples: Examples) -> float:
    return evaluate(model, examples).accuracy
