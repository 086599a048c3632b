"""Table 5.5 and Figures 5.7 and 5.8: how patches spread over buckets, by activation function."""

from functools import partial
from typing import TypedDict

import numpy as np
import torch
from torch import Tensor

from alsh.experiments.evaluation import BATCH_SIZE, bucket_counts, evaluate
from alsh.experiments.harness.output import COLOURS, Output, named, panels
from alsh.experiments.harness.setup import StudySetup
from alsh.experiments.harness.tables import Table
from alsh.experiments.models import ACTIVATIONS
from alsh.experiments.storage import remembered
from alsh.experiments.training.pipeline import TrainingJob
from alsh.experiments.training.saved import load_model
from alsh.nn.conv import ALSHConv2d
from alsh.nn.convert import alsh_layers

OUTPUTS = ("table-5.5", "figure-5.7", "figure-5.8")


class Settings(TypedDict):
    dataset: str
    trials: int
    overrides: list[str]
    images: int


class Counted(TypedDict):
    accuracy: float
    counts: list[list[list[int]]]  # by layer, table and bucket


class Trial(Counted):
    trial: int
    activation: str


class Record(TypedDict):
    settings: Settings
    trials: list[Trial]


def training_jobs(setup: StudySetup) -> list[TrainingJob]:
    settings: Settings = setup.settings("buckets")
    bundled = {"data__root": None} if settings["dataset"] == "digits" else {}
    return [
        setup.pipeline(
            settings["overrides"],
            model="mnistnet",
            data=settings["dataset"],
            selector="thesis",
            model__activation=activation,
            seed=setup.cfg.seed + trial,
            **bundled,
        )
        for trial in range(settings["trials"])
        for activation in ACTIVATIONS
    ]


def measure(setup: StudySetup) -> Record:
    trials: list[Trial] = []
    for job in training_jobs(setup):
        counted: Counted = remembered(
            job.train_replacement().folder, "buckets", partial(_count, job)
        )
        trial = job.cfg.seed - setup.cfg.seed + 1
        trials.append({"trial": trial, "activation": job.spec.activation, **counted})
    return {"settings": setup.settings("buckets"), "trials": trials}


def _count(job: TrainingJob) -> Counted:
    """Patches per table and bucket in a test batch, averaged over the test set."""
    model = load_model(job.replacement_run.model_path)[0]
    totals: dict[ALSHConv2d, Tensor] = {}

    def add(layer: ALSHConv2d, args: tuple[Tensor]) -> None:
        counts = bucket_counts(layer, args[0])
        assert counts is not None
        totals[layer] = totals.get(layer, torch.zeros(())) + counts

    for layer in alsh_layers(model).values():
        layer.register_forward_pre_hook(add)
    accuracy = evaluate(model, job.task.test).accuracy
    means = [total * BATCH_SIZE / len(job.task.test) for total in totals.values()]
    return {"accuracy": accuracy, "counts": [mean.round().long().tolist() for mean in means]}


def report(record: Record, out: Output) -> None:
    table = Table.from_paper(
        "table-5.5",
        "Patches per bucket in a test batch of 64, averaged over the test set; the maximum and "
        "deviation over buckets are then averaged over the tables. The thesis does not give its "
        "batch size, so compare the order of the activations and not the counts.",
        f"Data: {named(record['settings']['dataset'])}. Training: "
        f"{' '.join(record['settings']['overrides'])}.",
    )
    table.show(
        {
            "conv 1 max": "conv 1 max",
            "conv 1 deviation": "deviation",
            "conv 2 max": "conv 2 max",
            "conv 2 deviation": "deviation",
            "accuracy (%)": "accuracy (%)",
        }
    )
    activations = list(dict.fromkeys(trial["activation"] for trial in record["trials"]))
    first = {}
    for activation in activations:
        trials = [trial for trial in record["trials"] if trial["activation"] == activation]
        first[activation] = trials[0]["counts"]
        rows = [_statistics(trial) for trial in trials]
        for trial, row in zip(trials, rows, strict=True):
            table.add((activation, trial["trial"]), {**row})
        table.add(
            (activation, "mean"), {key: float(np.mean([r[key] for r in rows])) for key in rows[0]}
        )
    fullest = table.spans("conv 1 max", "activation", trial="mean")
    out.table(table, f"Patches in the first layer's fullest bucket: {fullest}.")
    _draw_activations(out)
    _draw_buckets(first, out)


def _draw_activations(out: Output) -> None:
    x = torch.linspace(-2, 2, 401)
    figure, axes = panels(1, 2, width=3.4, height=2.8)
    for index, (panel, name) in enumerate(zip(axes, ("relu", "softshrink"), strict=True), start=1):
        panel.plot(x, ACTIVATIONS[name]()(x), color=COLOURS[index], linewidth=2)
        panel.set(title=name, xlabel="Input", ylabel="Output", ylim=(-2, 2))
    finding = "ReLU makes every patch non-negative; Softshrink treats both signs alike."
    out.figure("figure-5.7", figure, "Figure 5.7: ReLU and Softshrink", finding)


def _draw_buckets(by_activation: dict[str, list[list[list[int]]]], out: Output) -> None:
    figure, axes = panels(len(by_activation), 2, height=2.3)
    for place, (activation, layers) in enumerate(by_activation.items()):
        for layer, panel in enumerate(axes[2 * place : 2 * place + 2]):
            counts = layers[layer][0]
            panel.bar(range(len(counts)), counts, color=COLOURS[place + 1])
            panel.axhline(float(np.mean(counts)), color="black", linestyle=":", linewidth=1)
            tallest = max(max(other[layer][0]) for other in by_activation.values())
            panel.set(xlabel="Bucket", ylabel="Patches per batch", ylim=(0, 1.05 * tallest))
            panel.set_title(f"{activation}, conv {layer + 1}", fontsize=10)
    title = "Figure 5.8: buckets of the first table in trial 1 (dotted: an even spread)"
    peaks = (f"{a} {max(c[0][0]) / np.mean(c[0][0]):.1f}x" for a, c in by_activation.items())
    finding = f"The first layer's fullest bucket against an even spread: {'; '.join(peaks)}."
    out.figure("figure-5.8", figure, title, finding)


def _statistics(trial: Trial) -> dict[str, float]:
    row = {}
    for layer, counts in enumerate(np.array(trial["counts"]), start=1):
        row[f"conv {layer} max"] = float(counts.max(1).mean())
        row[f"conv {layer} deviation"] = float(counts.std(1).mean())
    return row | {"accuracy (%)": trial["accuracy"]}
