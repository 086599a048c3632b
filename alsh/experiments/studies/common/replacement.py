"""What Tables 5.3 and 5.4 share: retrain with each selector, then score and time every model."""

from collections.abc import Callable
from functools import partial
from typing import Any, NotRequired, TypedDict

import numpy as np

from alsh.experiments.benchmark.timing import Seconds
from alsh.experiments.benchmark.trained import Score, score_model, time_models
from alsh.experiments.harness.setup import StudySetup
from alsh.experiments.reports.losses import Curve
from alsh.experiments.reports.output import named, speed_up
from alsh.experiments.reports.tables import Table, Value
from alsh.experiments.storage import remembered
from alsh.experiments.studies.common.pruning import matching_keep
from alsh.experiments.training.pipeline import TrainingJob
from alsh.experiments.training.runs import Config, Run
from alsh.experiments.training.saved import load_model

Jobs = dict[tuple[str, str], dict[str, TrainingJob]]
_LEAST_SHARE = 0.001  # a keep must be above 0
_HEADINGS = {
    "accuracy (%)": "accuracy (%)",
    "drop (points)": "drop",
    "accuracy at batch 1 (%)": "batch 1",
    "filters kept (%)": "kept (%)",
    "fewer MACs (x)": "MACs (x)",
}


class Settings(TypedDict):
    selectors: list[str]
    overrides: list[str]
    tuned: dict[str, list[str]]  # by SELECTOR-MODEL
    epochs: NotRequired[dict[str, int]]
    control: NotRequired[bool]


class Method(Score, Curve):
    config: Config
    buckets: NotRequired[dict[str, list[int]]]  # by layer: its first table, after the last epoch


class Cell(TypedDict):
    dataset: str
    model: str
    test_images: int
    methods: dict[str, Method]
    seconds: dict[str, Seconds]  # by batch size


class Record(TypedDict):
    cells: list[Cell]


def overrides_for(setup: StudySetup, study: str, selector: str, model: str) -> list[str]:
    settings: Settings = setup.settings(study)
    return [*settings["overrides"], *settings["tuned"].get(f"{selector}-{model}", [])]


def jobs_for(setup: StudySetup, study: str) -> Jobs:
    selectors = setup.each("selector", setup.settings(study)["selectors"])
    return {
        cell: {selector: _job(setup, study, cell, selector) for selector in selectors}
        for cell in setup.cells()
    }


def _job(
    setup: StudySetup, study: str, cell: tuple[str, str], selector: str, keep: Any = None
) -> TrainingJob:
    dataset, model = cell
    budget = {} if keep is None else {"selector__keep": keep}
    overrides = overrides_for(setup, study, selector, model)
    return setup.pipeline(overrides, data=dataset, model=model, selector=selector, **budget)


def control_job(
    job_for: Callable[[str, Any], TrainingJob], hashed: Score, selector: str = "fixed"
) -> TrainingJob:
    """A fixed set with the shares that `hashed` ran, raised until it has the hashing's MACs too."""
    shares = [max(share, _LEAST_SHARE) for share in hashed["kept"]]
    return job_for(selector, matching_keep(job_for, shares, hashed["macs"]))


def score_run(job: TrainingJob, run: Run) -> Score:
    return remembered(
        run.folder,
        "test",
        lambda: score_model(load_model(run.model_path)[0], job.task.test, job.device, alone=True),
    )


def curve_of(run: Run) -> Curve:
    record = run.read_record()
    return {"losses": record["losses"], "replacements": record["replacements"]}


def measure_cells(setup: StudySetup, study: str) -> Record:
    cells: list[Cell] = []
    for (dataset, model), by_selector in jobs_for(setup, study).items():
        first = next(iter(by_selector.values()))
        runs = {"dense": first.train_baseline()}
        for selector, job in by_selector.items():
            runs[selector.replace("_", "-")] = job.train_replacement()
        if setup.settings(study).get("control") and "thesis" in runs and "fixed" not in runs:
            job_for = partial(_job, setup, study, (dataset, model))
            control = control_job(job_for, score_run(first, runs["thesis"]))
            runs["fixed"] = control.train_replacement()
        methods: dict[str, Method] = {}
        for method, run in runs.items():
            record = run.read_record()
            config = record["config"]
            config["model"]["weights"] = bool(config["model"]["weights"])  # and not a path
            methods[method] = {**score_run(first, run), **curve_of(run), "config": config}
            if method == "thesis":
                methods[method]["buckets"] = record["epochs"][-1]["buckets"]
        models = {method: load_model(run.model_path)[0] for method, run in runs.items()}
        timing = setup.settings("trained_timing")
        rounds = {1: timing["single_images"], 64: timing["batches"]}
        seconds = time_models(models.pop("dense"), models, first.task.test, rounds)
        cells.append(
            {
                "dataset": dataset,
                "model": model,
                "test_images": len(first.task.test),
                "methods": methods,
                "seconds": seconds,
            }
        )
    return {"cells": cells}


def accuracy_table(name: str, record: Record) -> Table:
    table = Table.from_paper(
        name,
        f"Accuracy is on {record['cells'][0]['test_images']} test images, at batch 64 unless stated, "
        "from one training run. Drop is in points. Kept is the share of the replaced layers' filters. "
        "MACs (x) is how many times fewer there are, per image at batch 64, selection included.",
        "Speed-ups are of these same trained models over dense channels-last PyTorch, on one "
        "thread, as medians of interleaved ratios. The dense row shows what each back end gains "
        "with nothing pruned.",
        _budget_note(record),
    )
    table.show(_HEADINGS)
    for cell in record["cells"]:
        dense = cell["methods"]["dense"]
        for method, scores in cell["methods"].items():
            metrics: dict[str, Value] = {
                "accuracy (%)": scores["accuracy"],
                "drop (points)": dense["accuracy"] - scores["accuracy"],
                "accuracy at batch 1 (%)": scores["accuracy_alone"],
                "filters kept (%)": 100 * float(np.mean(scores["kept"] or [1.0])),
                "MACs (M)": scores["macs"] / 1e6,
                "fewer MACs (x)": dense["macs"] / scores["macs"],
            }
            for backend in ("torch", "native"):
                for size in ("64", "1"):
                    seconds, key = cell["seconds"][size], f"{method}/{backend}"
                    ratio = speed_up(seconds["pytorch"], seconds[key]) if key in seconds else None
                    metrics[f"speed-up, {backend}, batch {size} (x)"] = ratio
            table.add((cell["dataset"], cell["model"], method), metrics)
    return table


def _budget_note(record: Record) -> str:
    budgets: dict[str, dict[str, float]] = {}
    for cell in record["cells"]:
        runs = {name: run for name, run in cell["methods"].items() if name != "dense"}
        budgets[named(cell["model"])] = {name: run["losses"][-1][0] for name, run in runs.items()}
    images = next(iter(runs.values()))["config"]["retrain"]["epoch_images"] or "all the"
    epochs = "; ".join(
        f"{model}: {', '.join(f'{name} {count:g}' for name, count in counts.items())}"
        for model, counts in budgets.items()
    )
    return f"Epochs of retraining, each of {images} images. {epochs}."


def points_lost(table: Table) -> str:
    return f"The points of accuracy lost are {table.spans('drop (points)', 'method', ['dense'])}."
