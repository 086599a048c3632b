"""Table 5.5 and Figures 5.7 and 5.8: how patches spread over buckets, by activation function."""

from functools import partial
from typing import Any, NotRequired, TypedDict

import numpy as np
import torch
from numpy.typing import NDArray
from omegaconf import OmegaConf
from torch import Tensor

from alsh._base.checks import check_int
from alsh.conversion.convert import alsh_layers
from alsh.experiments.config.composing import key_of
from alsh.experiments.evaluation import BATCH_SIZE, bucket_counts, evaluate
from alsh.experiments.harness.setup import StudySetup
from alsh.experiments.models import ACTIVATIONS
from alsh.experiments.reports.output import COLOURS, Output, named, panels
from alsh.experiments.reports.tables import Table, listed
from alsh.experiments.settings import plain
from alsh.experiments.storage import remembered
from alsh.experiments.training.pipeline import TrainingJob
from alsh.experiments.training.schedule import method_name, rule_in_words, selector_from
from alsh.nn.conv import ALSHConv2d
from alsh.nn.selectors.voting import VotingSelector

OUTPUTS = ("table-5.5", "figure-5.7", "figure-5.8")


class Settings(TypedDict):
    dataset: str
    trials: int
    overrides: list[str]
    images: int
    batch_size: NotRequired[int]  # older records counted batches of 64
    model: NotRequired[list[str]]


class Counted(TypedDict):
    accuracy: float
    counts: list[list[list[int]]]  # by layer, table and bucket


class Trial(Counted):
    trial: int
    activation: str


class Record(TypedDict):
    settings: Settings
    trials: list[Trial]
    selector: NotRequired[dict[str, Any]]  # older records have only the rule as printed
    training: NotRequired[str]


def training_jobs(setup: StudySetup) -> list[TrainingJob]:
    settings = _settings(setup)
    fixed: dict[str, Any] = {"model": "mnistnet", "data": settings["dataset"]}
    if setup.cfg.schedule.replacements != 2:  # the table is of the two upper layers
        fixed["schedule__replacements"] = None
    fixed |= {"data__root": None} if settings["dataset"] == "digits" else {}
    named_rule = selector_from(_first_layers(plain(setup.cfg.selector)))
    if not isinstance(named_rule, VotingSelector):  # the others put no patches in buckets
        fixed["selector"] = "thesis"
    return [
        setup.pipeline(
            [*settings["overrides"], *settings["model"]],
            seed=setup.cfg.seed + trial,
            **fixed,
            **activation,
        )
        for trial in range(settings["trials"])
        for activation in _activations(setup)
    ]


def _settings(setup: StudySetup) -> Settings:
    """The user may name either set of digits."""
    settings: Settings = setup.settings("buckets")
    if setup.named.get("data") in ("digits", "mnist"):
        settings["dataset"] = setup.named["data"]
    return settings


def _first_layers(selector: dict[str, Any]) -> dict[str, Any]:
    return {key: v[0] if isinstance(v, list) else v for key, v in selector.items()}


def _activations(setup: StudySetup) -> list[dict[str, str]]:
    """What to fix for each row. The user's choice needs nothing, and their own gets ReLU beside it."""
    keys = map(key_of, setup.overrides)
    if "activation" not in setup.named and not any(k.startswith("model.activation") for k in keys):
        return [{"model__activation": name} for name in ACTIVATIONS]
    is_own = not isinstance(setup.cfg.model.get("activation", ""), str)
    return [*[{"model__activation": "relu"}] * is_own, {}]


def measure(setup: StudySetup) -> Record:
    trials: list[Trial] = []
    size = setup.settings("buckets")["batch_size"]
    check_int("studies.buckets.batch_size", size, 1)
    for job in training_jobs(setup):
        counted: Counted = remembered(
            job.train_replacement().folder, ["buckets", size], partial(_count, job, size)
        )
        trial = job.cfg.seed - setup.cfg.seed + 1
        trials.append({"trial": trial, "activation": job.spec.activation_name, **counted})
    settings, rule = _settings(setup), job.selector
    keys = map(key_of, [*settings["overrides"], *settings["model"]])
    training = " ".join(f"{key}={OmegaConf.select(job.cfg, key)}" for key in keys)
    return {"settings": settings, "trials": trials, "selector": rule, "training": training}


def _count(job: TrainingJob, batch_size: int) -> Counted:
    """Patches per table and bucket in a test batch, averaged over the test set."""
    model = job.load(job.replacement_run)
    totals: dict[ALSHConv2d, Tensor] = {}

    def add(layer: ALSHConv2d, args: tuple[Tensor]) -> None:
        counts = bucket_counts(layer, args[0])
        assert counts is not None
        totals[layer] = totals.get(layer, torch.zeros(())) + counts

    for layer in alsh_layers(model).values():
        layer.register_forward_pre_hook(add)
    accuracy = evaluate(model, job.task.test, batch_size).accuracy
    means = [total * batch_size / len(job.task.test) for total in totals.values()]
    return {"accuracy": accuracy, "counts": [mean.round().long().tolist() for mean in means]}


def report(record: Record, out: Output) -> None:
    settings = record["settings"]
    size, rule = settings.get("batch_size", BATCH_SIZE), record.get("selector")
    training = record.get(
        "training", " ".join([*settings["overrides"], *settings.get("model", [])])
    )
    table = Table.from_paper(
        "table-5.5",
        f"Patches per bucket in a test batch of {size}. As in the "
        "author's code, the histograms of all tables and test batches are averaged first, and the "
        "maximum and deviation are those of that mean. Conv 1 is the middle convolution, and conv 2 "
        "the top one.",
        "The thesis does not give its batch size; 32 is a guess that fits its counts.",
        f"Data: {named(settings['dataset'])}. Training: {training}.",
    )
    headings = {"conv 1 max": "conv 1 max", "conv 1 deviation": "deviation"}
    headings |= {"conv 2 max": "conv 2 max", "conv 2 deviation": "deviation"}
    table.show(headings | {"accuracy (%)": "accuracy (%)"})
    ratios = Table.from_paper(
        "bucket-ratios",
        "Table 5.5's mean deviation over its mean maximum. Unlike the counts, this ratio does not "
        "grow with the batch size, which the thesis does not give.",
    )
    for each in (table, ratios) if rule else ():
        each.notes.append(f"The rule is {rule_in_words(rule or {})}.")
    first = {}
    for activation in dict.fromkeys(trial["activation"] for trial in record["trials"]):
        trials = [trial for trial in record["trials"] if trial["activation"] == activation]
        first[activation] = np.mean(trials[0]["counts"], 1)
        rows = [_statistics(trial) for trial in trials]
        for trial, row in zip(trials, rows, strict=True):
            table.add((activation, trial["trial"]), {**row})
        mean = {key: float(np.mean([row[key] for row in rows])) for key in rows[0]}
        table.add((activation, "mean"), {**mean})
        ratios.add(
            (activation,),
            {f"conv {n}": mean[f"conv {n} deviation"] / mean[f"conv {n} max"] for n in (1, 2)},
        )
    fullest = table.spans("conv 1 max", "activation", trial="mean")
    out.table(table, f"Of a batch's patches, the first layer's fullest bucket takes {fullest}.")
    name = next(iter(first))
    out.table(
        ratios,
        f"With {name}, the buckets' deviation in the first layer is "
        f"{ratios.span('conv 1', activation=name)} of their maximum.",
    )
    _draw_activations(out)
    _draw_buckets(first, method_name(rule or {"name": "thesis"}), out)


def _draw_activations(out: Output) -> None:
    x = torch.linspace(-2, 2, 401)
    figure, axes = panels(1, 2, width=3.4, height=2.8)
    for index, (panel, name) in enumerate(zip(axes, ("relu", "softshrink"), strict=True), start=1):
        panel.plot(x, ACTIVATIONS[name]()(x), color=COLOURS[index], linewidth=2)
        panel.set(title=name, xlabel="Input", ylabel="Output", ylim=(-2, 2))
    finding = "ReLU makes every patch non-negative; Softshrink treats both signs alike."
    out.figure("figure-5.7", figure, "Figure 5.7: ReLU and Softshrink", finding)


def _draw_buckets(by_activation: dict[str, NDArray[np.float64]], method: str, out: Output) -> None:
    figure, axes = panels(len(by_activation), 2, height=2.3)
    tallest = np.max(list(by_activation.values()), (0, 2))
    for place, (activation, layers) in enumerate(by_activation.items()):
        for layer, panel in enumerate(axes[2 * place : 2 * place + 2]):
            counts = layers[layer]
            panel.bar(range(len(counts)), counts, color=COLOURS[place + 1])
            panel.axhline(counts.mean(), color="black", linestyle=":", linewidth=1)
            panel.set(xlabel="Bucket", ylabel="Patches per batch", ylim=(0, 1.05 * tallest[layer]))
            panel.set_title(f"{activation}, conv {layer + 1}", fontsize=10)
    rule = f" of {method}" * (method != "thesis")
    title = (
        f"Figure 5.8: buckets{rule} in trial 1, as a mean over the tables (dotted: an even spread)"
    )
    peaks = (f"{c[0].max() / c[0].mean():.1f}x as much for {a}" for a, c in by_activation.items())
    finding = f"Against an even spread, the first layer's fullest bucket holds {listed(peaks)}."
    out.figure("figure-5.8", figure, title, finding)


def _statistics(trial: Trial) -> dict[str, float]:
    row = {}
    for layer, counts in enumerate(np.array(trial["counts"]), start=1):
        row[f"conv {layer} max"] = float(counts.mean(0).max())
        row[f"conv {layer} deviation"] = float(counts.mean(0).std())
        row[f"conv {layer} max, single tables"] = float(counts.max(1).mean())
        row[f"conv {layer} deviation, single tables"] = float(counts.std(1).mean())
    return row | {"accuracy (%)": trial["accuracy"]}
