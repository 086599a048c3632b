"""Deep replacement on several seeds, with the same search and retraining for every method."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import product
from typing import Any, TypedDict

from alsh._base.checks import check_choice, check_int
from alsh.experiments.benchmark.trained import Score
from alsh.experiments.errors import UserError
from alsh.experiments.harness import cell as harness
from alsh.experiments.harness.cells import CellRunner, Known
from alsh.experiments.harness.setup import StudySetup
from alsh.experiments.reports.cells import DENSE, Record, Result, grouped, in_order, over_seeds
from alsh.experiments.reports.output import (
    Output,
    legend_below,
    literal,
    method_style,
    named,
    panels,
)
from alsh.experiments.reports.tables import Table, counted, listed
from alsh.experiments.studies.common.replacement_table import points_lost
from alsh.experiments.training.pipeline import TrainingJob

_TRIAL = "trial"  # a trial's schedule is this, its order and its rate
_ORDERS = ("gradual", "at once")
_EQUALIZED = ", equalized"
_HEADINGS = {
    "accuracy (%)": "mean",
    "lowest accuracy (%)": "lowest",
    "highest accuracy (%)": "highest",
    "drop (points)": "drop",
    "accuracy at batch 1 (%)": "batch 1",
    "fewer MACs (x)": "MACs (x)",
}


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
    """A model and data set in a record of version 1."""

    dataset: str
    model: str
    test_images: int
    trial_budget: Budget
    budget: Budget
    trials: dict[str, list[Trial]]  # by method
    scores: dict[str, list[Score]]  # by method, then by seed


@dataclass
class _Comparison:
    """The runs of one model on one data set."""

    setup: StudySetup
    settings: Settings
    dataset: str
    model: str

    def cells(self, known: Known) -> Iterator[harness.Cell]:
        pairs = product(self.settings["orders"], self.settings["rates"])
        candidates: list[Candidate] = [{"order": order, "rate": rate} for order, rate in pairs]
        chosen = {}
        for method in self.settings["methods"]:
            trials = [self.cell(method, candidate, is_trial=True) for candidate in candidates]
            yield from trials
            # Candidates cost alike, so the first stands in until the search has finished.
            scores = [result["validation"] if (result := known(t)) else 0 for t in trials]
            chosen[method] = candidates[_best(scores)]
        # Seed by seed, so that the methods share the teacher's outputs.
        for repeat in range(self.settings["seeds"]):
            for method, candidate in chosen.items():
                yield (cell := self.cell(method, candidate, repeat))
                if method in self.settings["equalized"]:
                    yield self.cell(method, candidate, repeat, variant=_EQUALIZED)
            yield harness.Cell(cell.job_for, DENSE, stand_in=cell.option)

    def cell(
        self,
        method: str,
        candidate: Candidate,
        repeat: int = 0,
        is_trial: bool = False,
        variant: str = "",
    ) -> harness.Cell:
        own, seed = self.settings["methods"][method], self.setup.cfg.seed
        overrides = [*self.settings["overrides"], *own, *self.settings["trial"] * is_trial]
        options = [o.partition("=")[2] for o in own if o.startswith("selector=")]
        option = self.setup.named.get("selector") or (options or ["thesis"])[-1]
        fixed: dict[str, Any] = {"data": self.dataset, "model": self.model, "seed": seed + repeat}
        fixed |= {"retrain__lr": candidate["rate"]}
        if self.settings["shared_dense"] and self.setup.cfg.get("dense_seed") is None:
            fixed |= {"dense_seed": seed}
        fixed |= {"schedule__equalize": True} if variant else {}
        if candidate["order"] != "gradual":
            plan = self.setup.pipeline(overrides, **fixed, selector=option).plan
            epochs = plan.expected_epochs({"replacements": []}) - plan.easing_epochs
            fixed |= {"schedule__gap": 0, "schedule__growth": 0, "schedule__post_epochs": epochs}
        return harness.Cell.of(
            self.setup,
            option,
            overrides,
            fixed,
            method=method.replace("_", "-") + variant,
            schedule=_trial_name(candidate) if is_trial else "",
            measures=harness.Measures(test=not is_trial),
        )


def _trial_name(candidate: Candidate) -> str:
    return f"{_TRIAL}, {candidate['order']}, {candidate['rate']:g}"


def _best(accuracies: Sequence[float]) -> int:
    return accuracies.index(max(accuracies))


def _cells(setup: StudySetup, known: Known) -> Iterator[harness.Cell]:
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
    for dataset, model in product(setup.each("data", settings["datasets"]), models):
        yield from _Comparison(setup, settings, dataset, model).cells(known)


def training_jobs(setup: StudySetup) -> list[TrainingJob]:
    return CellRunner(setup, "equal-budget", _cells).lacking_jobs()


def measure(setup: StudySetup) -> Record:
    return CellRunner(setup, "equal-budget", _cells).run()


def runs_of(record: Any) -> list[Result]:
    """The cells of a record of either version."""
    if "runs" in record:
        return record["runs"]
    seed = record["context"]["seed"]
    runs: list[Any] = []
    cell: Cell
    for cell in record["cells"]:
        shared = {"dataset": cell["dataset"], "model": cell["model"], "context": record["context"]}
        for method, trials in cell["trials"].items():
            own: Any = shared | {"method": method, "seed": seed} | _seen(cell["trial_budget"])
            runs += [
                own | {"schedule": _trial_name(t), "validation": t["validation"]} for t in trials
            ]
        for method, scores in cell["scores"].items():
            own = shared | {"method": method, "schedule": "", "test_images": cell["test_images"]}
            is_one = method == DENSE and record["settings"]["shared_dense"]
            for repeat, score in enumerate(scores[:1] if is_one else scores):
                dense = cell["scores"][DENSE][repeat]
                start = {"accuracy": dense["accuracy"], "macs": dense["macs"]}
                runs.append(
                    own
                    | _seen(cell["budget"])
                    | {"seed": seed + repeat, "start": start, "test": score}
                )
    return in_order(runs)


def _seen(budget: Budget) -> dict[str, int]:
    epochs, images = budget["epochs"], budget["epoch_images"]
    return {"epochs": epochs} | ({"images": epochs * images} if images else {})


def report(record: Record, out: Output) -> None:
    runs = [run for run in runs_of(record) if not run["schedule"]]
    trials = [run for run in runs_of(record) if run["schedule"]]
    labels = ("dataset", "model", "method")
    search_note = (
        "Each method had the same search on validation images, over the order in which layers are "
        f"replaced and the learning rate. A trial is short: {_budgets(trials)}. The selectors' own "
        "settings were not searched."
    )
    if runs:
        notes = [_reading_note(runs), search_note, _final_note(runs)]
        table = Table("equal-budget", "Deep replacement with equal budgets", labels, notes)
        table.show(_HEADINGS)
        for key, seeds in grouped(runs, *labels).items():
            least = min(min(run["test"]["kept"] or [1.0]) for run in seeds)
            table.add(key, over_seeds(seeds) | {"least kept by any layer (%)": 100 * least})
        out.table(table, points_lost(table))
        _draw(runs, out)
    title, chosen = "The search behind it", []
    search = Table("equal-budget-search", title, (*labels, "order", "rate"), [search_note])
    for key, own in grouped(trials, *labels).items():
        best = own[_best([trial["validation"] for trial in own])]
        chosen.append(best["schedule"].split(", ")[1])
        for trial in own:
            metrics: Any = {"validation accuracy (%)": trial["validation"]}
            metrics["chosen"] = "yes" if trial is best else "no"
            search.add((*key, *trial["schedule"].split(", ")[1:]), metrics)
    at_once = chosen.count("at once")
    out.table(search, f"Replacing all layers at once won {at_once} of the {len(chosen)} searches.")


def _budgets(runs: Sequence[Result]) -> str:
    return "; ".join(
        dict.fromkeys(
            f"{named(run['model'])} has {counted(run['epochs'], 'epoch')}"
            + (f", {run['images']:,} images in all" if "images" in run else "")
            for run in runs
            if run["method"] != DENSE
        )
    )


def _reading_note(runs: Sequence[Result]) -> str:
    seeds = listed(map(str, sorted({run["seed"] for run in runs})))
    starts = [
        {r["start"]["accuracy"] for r in own} for own in grouped(runs, "dataset", "model").values()
    ]
    dense = (
        "All retrain one dense model" if max(map(len, starts)) == 1 else "Their dense models differ"
    )
    return (
        f"Accuracy (%) on {runs[0]['test_images']} test images at batch 64: the mean, lowest and "
        f"highest of the seeds {seeds}, which draw the hyperplanes and the batches. {dense}. Drop, "
        "accuracy at batch 1, and how many times fewer MACs there are, are means."
    )


def _final_note(runs: Sequence[Result]) -> str:
    return (
        f"Each method's best trial was then run in full: {_budgets(runs)}. An equalized row takes "
        "its method's choice, and first gives each layer's filters one norm."
    )


def _draw(runs: Sequence[Result], out: Output) -> None:
    pairs = grouped(runs, "dataset", "model")
    figure, axes = panels(1, len(pairs), width=5.0)
    for panel, ((dataset, model), own) in zip(axes, pairs.items(), strict=True):
        for (method,), seeds in grouped(own, "method").items():
            savings = [run["start"]["macs"] / run["test"]["macs"] for run in seeds]
            accuracies = [run["test"]["accuracy"] for run in seeds]
            look = method_style(method, 7)
            panel.plot(savings, accuracies, label=literal(method), **look)[0].set_linestyle("none")
        panel.set(title=named(model, dataset), xlabel="Fewer MACs than dense (x)")
    axes[0].set_ylabel("Test accuracy (%)")
    legend_below(figure, 5)
    out.figure(
        "equal-budget", figure, "Deep replacement with equal budgets (a point for each seed)"
    )
