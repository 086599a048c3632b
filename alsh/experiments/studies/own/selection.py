"""`calibrated` against fixed sets that get at least as many MACs, on the profile's VGG-11."""

from collections.abc import Iterator
from itertools import product
from typing import Any, NotRequired, TypedDict

from alsh.experiments.benchmark.trained import Score
from alsh.experiments.harness.cell import Cell
from alsh.experiments.harness.cells import CellRunner, Known
from alsh.experiments.harness.setup import StudySetup
from alsh.experiments.reports.cells import Record, Result, grouped, in_order, mean
from alsh.experiments.reports.output import Output
from alsh.experiments.reports.tables import Table, counted
from alsh.experiments.studies.common.pruning import REPAIRED, selector_for
from alsh.experiments.studies.common.replacement import overrides_for
from alsh.experiments.studies.own.pruned_cell import (
    PER_LAYER,
    Budget,
    PrunedCell,
    carried_notes,
    from_old_record,
)
from alsh.experiments.training.pipeline import TrainingJob

PART_OF = "frontier"
PACKAGES = ("torch-pruning",)
_OURS = "calibrated"
_LAYERS = 8
_LEAD = "above the best fixed set (points)"


class Settings(TypedDict):
    keep: list[float]
    tables: int
    rivals: NotRequired[list[str]]
    retrain: NotRequired[bool]
    retrained_rivals: list[str]
    rival_keep: list[float] | float


class Row(TypedDict):
    """In a record of version 1."""

    dataset: str
    keep: float | str
    retrained: bool
    dense: Score
    scores: dict[str, Score]


def _cells(setup: StudySetup, known: Known) -> Iterator[Cell]:
    settings: Settings = setup.settings("selection")
    budgets = [Budget(False, keep) for keep in settings["keep"]]
    budgets += [Budget(True, PER_LAYER)] * settings["retrain"]
    for dataset, budget in product(dict.fromkeys(data for data, _ in setup.cells()), budgets):
        yield (ours := _cell(setup, dataset, budget, _OURS))
        if not budget.retrained:
            yield _cell(setup, dataset, budget, _OURS + REPAIRED)
        for rival in settings["retrained_rivals" if budget.retrained else "rivals"]:
            yield _cell(setup, dataset, budget, rival, ours)


def _cell(
    setup: StudySetup, dataset: str, budget: Budget, method: str, matches: Cell | None = None
) -> Cell:
    settings: Settings = setup.settings("selection")
    overrides, fixed = [f"selector.tables={settings['tables']}"], {"selector__keep": budget.keep}
    if budget.retrained:  # its shares are for each layer, so it needs them all
        overrides = overrides_for(setup, "deep-replacement", _OURS, "vgg11")
        fixed = {"schedule__replacements": _LAYERS}
        fixed |= {"selector__keep": settings["rival_keep"]} if matches else {}

    def job_for(selector: str, keep: Any) -> TrainingJob:
        own = fixed if keep is None else fixed | {"selector__keep": keep}
        return setup.pipeline(overrides, data=dataset, model="vgg11", selector=selector, **own)

    return PrunedCell(
        job_for,
        selector_for(method),
        budget.schedule,
        matches=matches,
        overrides=overrides,
        method=method,
        retrained=budget.retrained,
    )


def training_jobs(setup: StudySetup) -> list[TrainingJob]:
    return CellRunner(setup, "selection", _cells).lacking_jobs()


def measure(setup: StudySetup) -> Record:
    return CellRunner(setup, "selection", _cells).run()


def runs_of(record: Any) -> list[Result]:
    """The cells of a record of either version."""
    if "runs" in record:
        return record["runs"]
    return [
        from_old_record(record, method, Budget(row["retrained"], row["keep"]), row["dense"], score)
        | {"dataset": row["dataset"]}
        for row in record["rows"]
        for method, score in row["scores"].items()
    ]


def report(record: Record, out: Output) -> None:
    note = (
        "The profile's VGG-11. Each fixed set's keep is raised until it costs at least calibrated's "
        "MACs, selection included. Without retraining, all layers but the first are pruned. "
        "With it, all layers are pruned, and every method is trained as calibrated is in Table 5.4. "
        "The fixed sets then have their own budget for each layer, which suits them better."
    )
    labels = ["dataset", "retrained", "keep", "method"]
    table = Table("selection", "Per-image selection against fixed sets", labels, [note])
    table.notes += ["The lead is over the best fixed set.", *carried_notes(record)]
    table.show({"accuracy (%)": "acc. (%)", "drop (points)": "drop", _LEAD: "lead"})
    runs = sorted(in_order(runs_of(record)), key=lambda r: (r["dataset"], Budget.of(r).place))
    for (dataset, _), alike in grouped(runs, "dataset", "schedule").items():
        rows = {method: _metrics(seeds) for (method,), seeds in grouped(alike, "method").items()}
        fixed = [row["accuracy (%)"] for method, row in rows.items() if _OURS not in method]
        for method, row in rows.items():
            if _OURS in method and fixed:
                row[_LEAD] = row["accuracy (%)"] - max(fixed)
            table.add([dataset, *Budget.of(alike[0]).labels, method], row)
    leads = [row[_LEAD] for row in table.rows.values() if _LEAD in row]
    wins = sum(isinstance(lead, float) and lead > 0 for lead in leads)
    out.table(
        table,
        f"Choosing for each image beats the best fixed set in {wins} of {counted(len(leads), 'case')}.",
    )


def _metrics(seeds: list[Result]) -> dict[str, Any]:
    accuracy, macs = mean(seeds, "accuracy"), mean(seeds, "macs")
    return {
        "accuracy (%)": accuracy,
        "drop (points)": sum(run["start"]["accuracy"] for run in seeds) / len(seeds) - accuracy,
        "MACs (M)": f"{macs / 1e6:.2f}",
        "fewer MACs (x)": seeds[0]["start"]["macs"] / macs,
        "seeds": len(seeds),
    }
