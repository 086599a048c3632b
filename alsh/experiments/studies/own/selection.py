"""`calibrated` against fixed sets that get at least as many MACs, on the profile's VGG-11."""

from functools import partial
from typing import Any, NotRequired, TypedDict

from alsh.experiments.benchmark.trained import Score
from alsh.experiments.harness.setup import StudySetup
from alsh.experiments.reports.build import Context
from alsh.experiments.reports.output import Output
from alsh.experiments.reports.tables import Table, Value
from alsh.experiments.settings import plain
from alsh.experiments.studies.common.carried import carried_note, stored_record
from alsh.experiments.studies.common.pruning import (
    REPAIRED,
    matching_keep,
    score_method,
    selector_for,
)
from alsh.experiments.studies.common.replacement import overrides_for, score_run
from alsh.experiments.training.pipeline import TrainingJob

PACKAGES = ("torch-pruning",)
_OURS_REPAIRED = "calibrated" + REPAIRED
_LEAD = "above the best fixed set (points)"


class Settings(TypedDict):
    keep: list[float]
    tables: int
    rivals: NotRequired[list[str]]
    retrain: NotRequired[bool]
    retrained_rivals: list[str]
    rival_keep: list[float] | float


class Row(TypedDict):
    dataset: str
    keep: float | str
    retrained: bool
    dense: Score
    scores: dict[str, Score]


class Record(TypedDict):
    settings: Settings
    rows: list[Row]
    retrained_with: NotRequired[Context]


def measure(setup: StudySetup) -> Record:
    settings: Settings = setup.settings("selection")
    recipe = overrides_for(setup, "deep-replacement", "calibrated", "vgg11")
    stored = None if settings["retrain"] else stored_record(setup, "selection")
    rows: list[Row] = []
    for dataset in dict.fromkeys(dataset for dataset, _ in setup.cells()):

        def job_for(
            overrides: list[str], method: str, keep: Any, data: str = dataset
        ) -> TrainingJob:
            return setup.pipeline(
                overrides,
                data=data,
                model="vgg11",
                selector=selector_for(method),
                selector__keep=keep,
            )

        trained = setup.pipeline(recipe, data=dataset, model="vgg11", selector="calibrated")
        dense = score_run(trained, trained.train_baseline())
        cases: list[tuple[Any, list[str], list[str], bool]] = [
            (keep, [f"selector.tables={settings['tables']}"], settings["rivals"], False)
            for keep in settings["keep"]
        ]
        if stored is None:
            shares = plain(trained.cfg.selector)["keep"]
            cases.append((shares, recipe, settings["retrained_rivals"], True))
        for keep, overrides, rivals, retrained in cases:
            make = partial(job_for, overrides)
            ours = score_method(make("calibrated", keep), "calibrated", retrained)
            start = settings["rival_keep"] if retrained else keep
            matched = matching_keep(make, start, ours["macs"])
            scores = {"calibrated": ours}
            if not retrained:
                scores[_OURS_REPAIRED] = score_method(
                    make("calibrated", keep), _OURS_REPAIRED, False
                )
            scores |= {
                rival: score_method(make(rival, matched), rival, retrained) for rival in rivals
            }
            label = keep if isinstance(keep, float) else "per layer"
            rows.append(
                {
                    "dataset": dataset,
                    "keep": label,
                    "retrained": retrained,
                    "dense": dense,
                    "scores": scores,
                }
            )
    if stored is None:
        return {"settings": settings, "rows": rows}
    rows += [row for row in stored[0]["rows"] if row["retrained"]]
    return {"settings": settings, "rows": rows, "retrained_with": stored[1]}


def report(record: Record, out: Output) -> None:
    note = (
        "The profile's VGG-11, one seed. Each fixed set's keep is raised until it costs at least "
        "calibrated's MACs, selection included. Without retraining, all layers but the first are "
        f"pruned, and calibrated has {record['settings']['tables']} tables. "
        "With it, all layers are pruned, and every method is trained as calibrated is in Table 5.4. "
        "The fixed sets then have their own budget for each layer, which suits them better."
    )
    labels = ["dataset", "retrained", "keep", "method"]
    table = Table("selection", "Per-image selection against fixed sets", labels, [note])
    table.notes.append("The lead is over the best fixed set.")
    table.notes += [carried_note(record["retrained_with"])] if "retrained_with" in record else []
    table.show({"accuracy (%)": "acc. (%)", "drop (points)": "drop", _LEAD: "lead"})
    for row in record["rows"]:
        best_fixed = max(
            s["accuracy"] for method, s in row["scores"].items() if "calibrated" not in method
        )
        for method, scores in row["scores"].items():
            metrics: dict[str, Value] = {
                "accuracy (%)": scores["accuracy"],
                "drop (points)": row["dense"]["accuracy"] - scores["accuracy"],
                "MACs (M)": f"{scores['macs'] / 1e6:.2f}",
                "fewer MACs (x)": row["dense"]["macs"] / scores["macs"],
            }
            if "calibrated" in method:
                metrics[_LEAD] = scores["accuracy"] - best_fixed
            table.add(
                [row["dataset"], "yes" if row["retrained"] else "no", row["keep"], method], metrics
            )
    before, after = (table.span(_LEAD, retrained=r, method="calibrated") for r in ("no", "yes"))
    out.table(
        table,
        f"The accuracy of calibrated minus that of the best fixed set is {before} points, "
        f"and {after} once all are retrained.",
    )
