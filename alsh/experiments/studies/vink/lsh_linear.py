"""LSHLinear as an MLP's hidden layer, and in classifiers."""

from functools import partial
from typing import Any, NotRequired, TypedDict

import torch
from torch import Tensor, nn

import alsh
from alsh.experiments.benchmark.timing import Seconds, interleaved, threads
from alsh.experiments.benchmark.trained import inputs_from
from alsh.experiments.data.batches import Examples
from alsh.experiments.evaluation import evaluate
from alsh.experiments.harness.setup import StudySetup
from alsh.experiments.reports.output import Output, median, named, speed_up
from alsh.experiments.reports.tables import Table
from alsh.experiments.storage import remembered
from alsh.experiments.studies.common.full_size import full_size_model, full_size_task
from alsh.experiments.studies.common.small_models import accuracy, as_tensors, fit_classifier
from alsh.experiments.studies.vink.wide_output import WideCase, WideSettings
from alsh.hashing.tables import Pairs
from alsh.nn.selectors.base import budget


class MlpSettings(TypedDict):
    dataset: str
    hidden: int
    keep: float
    epochs: int
    lr: float
    layer: dict[str, Any]  # LSHLinear's arguments


class ClassifierSettings(TypedDict):
    keep: list[float]
    width: float
    rounds: int


class Settings(TypedDict):
    mlp: MlpSettings
    wide: WideSettings  # read by wide-training
    classifier: ClassifierSettings


Classifier = TypedDict(
    "Classifier",
    {
        "model": str,
        "dataset": str,
        "trained": Seconds,
        "full size": Seconds,
        "accuracy": dict[str, float],
    },
)


class Record(TypedDict):
    settings: Settings
    mlp: dict[str, dict[str, float]]  # by method and metric
    wide: NotRequired[list[WideCase]]  # in the records of release 0.3 and before
    classifiers: list[Classifier]


class RandomlySampled(alsh.LSHLinear):
    """The control: as many neurons, drawn at random for each input."""

    def select(self, x: Tensor) -> Pairs:
        chosen = (
            torch.rand(len(x), self.out_features).topk(budget(self.keep, self.out_features)).indices
        )
        rows = torch.arange(len(x)).repeat_interleave(chosen.shape[1])
        return Pairs(rows, chosen.sort().values.flatten(), len(x))


def measure(setup: StudySetup) -> Record:
    settings: Settings = setup.settings("lsh-linear")
    return {
        "settings": settings,
        "mlp": _mlp(setup, settings["mlp"]),
        "classifiers": [
            _classifier(setup, name, settings["classifier"]) for name in ("alexnet", "vgg11")
        ],
    }


def _mlp(setup: StudySetup, settings: MlpSettings) -> dict[str, dict[str, float]]:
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


def _classifier(setup: StudySetup, name: str, settings: ClassifierSettings) -> Classifier:
    """Accuracy on the profile's trained model; time on it and on the 224-pixel one."""
    job = setup.pipeline(model=name)
    subjects = {
        "trained": (job.dense_model(), job.task.test),
        "full size": (
            full_size_model(setup, name, 1000, settings["width"]),
            full_size_task(setup).test,
        ),
    }
    result: Any = {"model": name, "dataset": job.cfg.data.name}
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


def report(record: Record, out: Output) -> None:
    mlp = record["settings"]["mlp"]
    note = (
        "{data}, one hidden layer of {hidden}, {epochs} epochs, one run "
        "each. The sparse layers are sparse in training and in testing. lsh has {tables} tables of "
        "{bits} bits in a fitted subspace of rank {rank}; without the subspace the same number "
        "hash whole inputs, as SLIDE does. MACs are the hidden layer's, for one image."
    ).format(data=named(mlp["dataset"]), **mlp, **mlp["layer"])
    table = Table("lsh-linear", "An MLP with a sparse hidden layer", ["method"], [note])
    table.show(
        {
            "accuracy (%)": "accuracy (%)",
            "neurons active (%)": "active (%)",
            "neuron MACs (thousands)": "neuron MACs (k)",
            "hashing MACs (thousands)": "hashing MACs (k)",
        }
    )
    for method, run in record["mlp"].items():
        table.add(
            [method],
            {
                "accuracy (%)": run["accuracy"],
                "neurons active (%)": 100 * run["active"],
                "neuron MACs (thousands)": 784 * mlp["hidden"] * run["active"] / 1e3,
                "hashing MACs (thousands)": run["hashing_macs"] / 1e3,
            },
        )
    score = {method: f"{run['accuracy']:.1f}%" for method, run in record["mlp"].items()}
    out.table(
        table,
        f"With {mlp['keep']:.0%} of its hidden neurons chosen by hashing, the MLP reaches "
        f"{score['lsh']}. It reaches {score['dense']} with all of them, and {score['random']} with "
        "as many drawn at random.",
    )
    if "wide" in record:
        _wide(record, out)
    _classifiers(record, out)


def _wide(record: Record, out: Output) -> None:
    note = (
        "Generated data: {features} features, Zipf-distributed classes, {steps} steps at batch "
        "{batch_size} on one thread. A step is forward, backward and Adam (fused for dense, "
        "SparseAdam for lsh), with rehashing included; {active} outputs are active. Accuracy is on "
        "new samples, and is limited by how few classes so short a run sees."
    ).format(**record["settings"]["wide"])
    table = Table(
        "lsh-linear-wide", "A training step with a wide output layer", ["outputs"], [note]
    )
    table.show(
        {
            "dense step (ms)": "dense (ms)",
            "speed-up (x)": "speed-up (x)",
            "accuracy, dense (%)": "dense (%)",
            "accuracy, lsh (%)": "lsh (%)",
            "accuracy, lsh, all outputs (%)": "lsh, all outputs (%)",
        }
    )
    for case in record["wide"]:
        table.add(
            [case["outputs"]],
            {
                **{f"{name} step (ms)": 1e3 * seconds for name, seconds in case["seconds"].items()},
                "speed-up (x)": case["seconds"]["dense"] / case["seconds"]["lsh"],
                **{f"accuracy, {name} (%)": score for name, score in case["accuracy"].items()},
                "rehashes": case["rehashes"],
            },
        )
    out.table(table, "The study wide-training now measures this.")


def _classifiers(record: Record, out: Output) -> None:
    note = (
        "convert(linear_keep=...) with dense convolutions and no retraining. Speed-ups are of the "
        "whole optimized model at batch 1 on one thread, over the same with a dense classifier. "
        "The 224-pixel models are timed only: their weights are not trained."
    )
    table = Table(
        "lsh-linear-classifiers", "Sparse classifiers", ["model", "dataset", "keep"], [note]
    )
    table.show(
        {
            "accuracy (%)": "accuracy (%)",
            "speed-up of that model (x)": "speed-up (x)",
            "224-pixel time (ms)": "224 pixels (ms)",
            "224-pixel speed-up (x)": "224 pixels (x)",
        }
    )
    for case in record["classifiers"]:
        for keep, score in case["accuracy"].items():
            trained, full = case["trained"], case["full size"]
            table.add(
                [case["model"], case["dataset"], keep],
                {
                    "accuracy (%)": score,
                    "speed-up of that model (x)": speed_up(trained["dense"], trained[keep]),
                    "224-pixel time (ms)": 1e3 * median(full[keep]),
                    "224-pixel speed-up (x)": speed_up(full["dense"], full[keep]),
                },
            )
    case, least = record["classifiers"][-1], min(record["settings"]["classifier"]["keep"])
    row = {"model": case["model"], "keep": least}
    out.table(
        table,
        f"With {least:.0%} of its classifier's neurons, {named(case['model'])} goes from "
        f"{case['accuracy']['dense']:.1f}% to {case['accuracy'][str(least)]:.1f}%, and runs at "
        f"{table.span('speed-up of that model (x)', **row)}x the speed. At 224 pixels it runs at "
        f"{table.span('224-pixel speed-up (x)', **row)}x.",
    )
