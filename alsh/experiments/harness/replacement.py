"""What Tables 5.3 and 5.4 share: retrain with each selector, then score and time every model."""

from typing import NotRequired, TypedDict

import numpy as np

from alsh.experiments.harness.losses import Curve
from alsh.experiments.harness.output import speed_up
from alsh.experiments.harness.setup import StudySetup
from alsh.experiments.harness.tables import Table, Value
from alsh.experiments.harness.timing import Seconds
from alsh.experiments.harness.trained import Score, score_model, time_models
from alsh.experiments.storage import remembered
from alsh.experiments.training.pipeline import TrainingJob
from alsh.experiments.training.runs import Config, Run
from alsh.experiments.training.saved import load_model

Jobs = dict[tuple[str, str], dict[str, TrainingJob]]


class Settings(TypedDict):
    selectors: list[str]
    overrides: list[str]
    tuned: dict[str, list[str]]  # by SELECTOR-MODEL
    epochs: NotRequired[dict[str, int]]


class Method(Score, Curve):
    config: Config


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
    settings: Settings = setup.settings(study)
    return {
        (dataset, model): {
            selector: setup.pipeline(
                overrides_for(setup, study, selector, model),
                data=dataset,
                model=model,
                selector=selector,
            )
            for selector in setup.each("selector", settings["selectors"])
        }
        for dataset, model in setup.cells()
    }


def score_run(job: TrainingJob, run: Run) -> Score:
    return remembered(
        run.folder,
        "test",
        lambda: score_model(load_model(run.model_path)[0], job.task.test, job.device, alone=True),
    )


def curve_of(run: Run) -> Curve:
    record = run.read_record()
    return {"losses": record["losses"], "replacements": record["replacements"]}


def measure_cells(setup: StudySetup, jobs: Jobs) -> Record:
    cells: list[Cell] = []
    for (dataset, model), by_selector in jobs.items():
        first = next(iter(by_selector.values()))
        runs = {"dense": first.train_baseline()}
        runs |= {selector: job.train_replacement() for selector, job in by_selector.items()}
        methods: dict[str, Method] = {}
        for method, run in runs.items():
            config = run.read_record()["config"]
            config["model"]["weights"] = bool(config["model"]["weights"])  # and not a path
            methods[method] = {**score_run(first, run), **curve_of(run), "config": config}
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
        "from one training run. MACs are per image at batch 64, and include selection.",
        "Speed-ups are of these same trained models over dense channels-last PyTorch, on one "
        "thread, as medians of interleaved ratios. The dense row shows what each back end gains "
        "with nothing pruned.",
    )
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


def points_lost(table: Table) -> str:
    return f"Points of accuracy lost: {table.spans('drop (points)', 'method', ['dense'])}."
