"""Deep replacement on several seeds, with the same search and retraining for every method."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import product
from typing import Any, TypedDict

import numpy as np

from alsh._checks import check_choice, check_int
from alsh.experiments.benchmark.trained import Score
from alsh.experiments.errors import UserError
from alsh.experiments.harness.setup import StudySetup
from alsh.experiments.reports.output import (
    Output,
    legend_below,
    literal,
    method_style,
    named,
    panels,
)
from alsh.experiments.reports.tables import Table, Value
from alsh.experiments.studies.common.replacement import score_run
from alsh.experiments.training.pipeline import TrainingJob

_ORDERS = ("gradual", "at once")
_EQUALIZED = ", equalized"


class Settings(TypedDict):
    datasets: list[str]
    seeds: int
    shared_dense: bool
    overrides: list[str]
    methods: dict[str, list[str]]
    equalized: list[str]
    rates: list[float]
    orders: list[str]
    trial: list[str]


class Candidate(TypedDict):
    order: str
    rate: float


class Trial(Candidate):
    validation: float  # accuracy, in percent


class Budget(TypedDict):
    epochs: int
    epoch_images: int | None


class Cell(TypedDict):
    dataset: str
    model: str
    test_images: int
    trial_budget: Budget
    budget: Budget
    trials: dict[str, list[Trial]]  # by method
    scores: dict[str, list[Score]]  # by method, then by seed


class Record(TypedDict):
    settings: Settings
    cells: list[Cell]


@dataclass
class _Comparison:
    """The runs of one model on one data set."""

    setup: StudySetup
    settings: Settings
    dataset: str
    model: str

    def candidates(self) -> list[Candidate]:
        pairs = product(self.settings["orders"], self.settings["rates"])
        return [{"order": order, "rate": rate} for order, rate in pairs]

    def job(
        self, method: str, candidate: Candidate, repeat: int = 0, more: Sequence[str] = ()
    ) -> TrainingJob:
        own = self.settings["methods"][method.removesuffix(_EQUALIZED)]
        overrides = [*self.settings["overrides"], *own, *more]
        seed = self.setup.cfg.seed
        fixed: dict[str, Any] = {"data": self.dataset, "model": self.model, "seed": seed + repeat}
        fixed |= {"retrain__lr": candidate["rate"]}
        if self.settings["shared_dense"] and self.setup.cfg.get("dense_seed") is None:
            fixed |= {"dense_seed": seed}
        if method.endswith(_EQUALIZED):
            fixed |= {"schedule__equalize": True}
        gradual = self.setup.pipeline(overrides, **fixed)
        if candidate["order"] == "gradual":
            return gradual
        epochs = _budget(gradual)["epochs"] - gradual.plan.easing_epochs
        fixed |= {"schedule__gap": 0, "schedule__growth": 0, "schedule__post_epochs": epochs}
        return self.setup.pipeline(overrides, **fixed)

    def trial_jobs(self, method: str) -> list[TrainingJob]:
        return [self.job(method, c, more=self.settings["trial"]) for c in self.candidates()]

    def search(self, method: str) -> list[Trial]:
        runs = (job.train_replacement() for job in self.trial_jobs(method))
        return [
            {**candidate, "validation": run.read_record()["epochs"][-1]["accuracy"]}
            for candidate, run in zip(self.candidates(), runs, strict=True)
        ]

    def expected(self, method: str) -> Candidate:
        """Candidates cost alike, so the first stands in until the search has finished."""
        searched = method.removesuffix(_EQUALIZED)
        if all(job.replacement_run.is_finished() for job in self.trial_jobs(searched)):
            return _chosen({searched: self.search(searched)}, searched)
        return self.candidates()[0]

    def methods(self) -> Iterator[str]:
        for method in self.settings["methods"]:
            yield method
            if method in self.settings["equalized"]:
                yield method + _EQUALIZED

    def measure(self) -> Cell:
        trials = {method: self.search(method) for method in self.settings["methods"]}
        scores: dict[str, list[Score]] = {method: [] for method in ("dense", *self.methods())}
        # Seed by seed, so that the methods share the teacher's outputs.
        for repeat in range(self.settings["seeds"]):
            for method in self.methods():
                job = self.job(method, _chosen(trials, method), repeat)
                scores[method].append(score_run(job, job.train_replacement()))
            scores["dense"].append(score_run(job, job.train_baseline()))
        return {
            "dataset": self.dataset,
            "model": self.model,
            "test_images": len(job.task.test),
            "trial_budget": _budget(self.trial_jobs(next(iter(trials)))[0]),
            "budget": _budget(job),
            "trials": trials,
            "scores": scores,
        }


def _budget(job: TrainingJob) -> Budget:
    epochs = job.plan.expected_epochs({"replacements": []})
    return {"epochs": epochs, "epoch_images": job.retrain_recipe.epoch_images}


def _chosen(trials: dict[str, list[Trial]], method: str) -> Trial:
    return max(trials[method.removesuffix(_EQUALIZED)], key=lambda trial: trial["validation"])


def _comparisons(setup: StudySetup) -> list[_Comparison]:
    settings: Settings = setup.settings("equal-budget")
    check_int("studies.equal_budget.seeds", settings["seeds"], 1)
    for order in settings["orders"]:
        check_choice("studies.equal_budget.orders", order, _ORDERS)
    if not (settings["methods"] and settings["orders"] and settings["rates"]):
        raise UserError("studies.equal_budget needs at least one of methods, orders and rates each")
    if not setup.cfg.data.validation:
        raise UserError("equal-budget chooses on validation images; set data.validation above 0")
    if selector := setup.named.get("selector"):
        settings["methods"] = {selector: settings["methods"].get(selector, [])}
    models = dict.fromkeys(model for _, model in setup.cells())
    cells = product(setup.each("data", settings["datasets"]), models)
    return [_Comparison(setup, settings, dataset, model) for dataset, model in cells]


def training_jobs(setup: StudySetup) -> list[TrainingJob]:
    """For the estimate of time."""
    jobs = []
    for each in _comparisons(setup):
        jobs += [job for method in each.settings["methods"] for job in each.trial_jobs(method)]
        runs = product(each.methods(), range(each.settings["seeds"]))
        jobs += [each.job(method, each.expected(method), repeat) for method, repeat in runs]
    return jobs


def measure(setup: StudySetup) -> Record:
    comparisons = _comparisons(setup)
    return {"settings": comparisons[0].settings, "cells": [each.measure() for each in comparisons]}


def report(record: Record, out: Output) -> None:
    labels = ("dataset", "model", "method")
    table = Table("equal-budget", "Deep replacement with equal budgets", labels, _notes(record))
    table.show(
        {
            "accuracy (%)": "mean",
            "lowest accuracy (%)": "lowest",
            "highest accuracy (%)": "highest",
            "drop (points)": "drop",
            "accuracy at batch 1 (%)": "batch 1",
            "fewer MACs (x)": "MACs (x)",
        }
    )
    title, by_trial = "The search behind it", (*labels, "order", "rate")
    search = Table("equal-budget-search", title, by_trial, [_search_note(record)])
    for cell in record["cells"]:
        key = (cell["dataset"], cell["model"])
        for method in cell["scores"]:
            table.add((*key, method), _metrics(cell, method))
        for method, trials in cell["trials"].items():
            for trial in trials:
                search.add(
                    (*key, method, trial["order"], f"{trial['rate']:g}"),
                    {
                        "validation accuracy (%)": trial["validation"],
                        "chosen": "yes" if trial == _chosen(cell["trials"], method) else "no",
                    },
                )
    lost = table.spans("drop (points)", "method", ["dense"])
    out.table(table, f"As means over seeds, the points of accuracy lost are {lost}.")
    spans = search.spans("validation accuracy (%)", "method")
    out.table(search, f"The short trials' validation accuracy in percent is {spans}.")
    _draw(record["cells"], out)


def _metrics(cell: Cell, method: str) -> dict[str, Value]:
    def mean(key: Any, of: str = method) -> float:
        scores: list[Any] = cell["scores"][of]
        return float(np.mean([score[key] for score in scores]))

    accuracies = [score["accuracy"] for score in cell["scores"][method]]
    kept = [score["kept"] or [1.0] for score in cell["scores"][method]]
    return {
        "accuracy (%)": mean("accuracy"),
        "lowest accuracy (%)": min(accuracies),
        "highest accuracy (%)": max(accuracies),
        "drop (points)": mean("accuracy", "dense") - mean("accuracy"),
        "accuracy at batch 1 (%)": mean("accuracy_alone"),
        "fewer MACs (x)": mean("macs", "dense") / mean("macs"),
        "filters kept (%)": 100 * float(np.mean(kept)),
        "least kept by any layer (%)": 100 * float(np.min(kept)),
    }


def _budgets(record: Record, key: Any) -> str:
    cells: list[Any] = record["cells"]
    return "; ".join(
        dict.fromkeys(
            f"{named(cell['model'])} {cell[key]['epochs']} epochs of "
            f"{cell[key]['epoch_images'] or 'all the'} images"
            for cell in cells
        )
    )


def _search_note(record: Record) -> str:
    settings = record["settings"]
    return (
        f"Each method had the same search on validation images, with the first seed: layers replaced "
        f"{' or '.join(settings['orders']).replace('gradual', 'gradually')}, at a learning rate of "
        f"{' or '.join(f'{rate:g}' for rate in settings['rates'])}. A trial is short: "
        f"{_budgets(record, 'trial_budget')}. The selectors' own settings were not searched."
    )


def _notes(record: Record) -> list[str]:
    settings = record["settings"]
    dense = (
        "All retrain one dense model"
        if settings["shared_dense"]
        else "Each has its own dense model"
    )
    return [
        f"Accuracy (%) on {record['cells'][0]['test_images']} test images at batch 64: the mean, lowest "
        f"and highest of {settings['seeds']} seeds, which draw the hyperplanes and the batches. "
        f"{dense}. Drop, accuracy at batch 1, and how many times fewer MACs there are, are means.",
        _search_note(record),
        f"Each method's best trial was then run in full: {_budgets(record, 'budget')}. An equalized "
        "row takes its method's choice, and first gives each layer's filters one norm.",
    ]


def _draw(cells: list[Cell], out: Output) -> None:
    figure, axes = panels(1, len(cells), width=5.0)
    for panel, cell in zip(axes, cells, strict=True):
        dense = np.mean([score["macs"] for score in cell["scores"]["dense"]])
        for method, scores in cell["scores"].items():
            savings, accuracies = zip(
                *((dense / s["macs"], s["accuracy"]) for s in scores), strict=True
            )
            look = method_style(method, 7)
            panel.plot(savings, accuracies, label=literal(method), **look)[0].set_linestyle("none")
        panel.set(title=named(cell["model"], cell["dataset"]), xlabel="Fewer MACs than dense (x)")
    axes[0].set_ylabel("Test accuracy (%)")
    legend_below(figure, 5)
    out.figure(
        "equal-budget", figure, "Deep replacement with equal budgets (a point for each seed)"
    )
