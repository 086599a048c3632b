"""What Tables 5.3 and 5.4 share: retrain with each selector, then score and time every model."""

from typing import Any

from alsh.experiments.storage import remembered
from alsh.experiments.studies.setup import Setup
from alsh.experiments.studies.trained import score, time_models
from alsh.experiments.training.pipeline import Pipeline
from alsh.experiments.training.runs import Run
from alsh.experiments.training.saved import load_model

Jobs = dict[tuple[str, str], dict[str, Pipeline]]


def overrides_for(setup: Setup, study: str, selector: str, model: str) -> list[str]:
    settings = setup.settings(study)
    return [*settings["overrides"], *settings["tuned"].get(f"{selector}-{model}", [])]


def jobs_for(setup: Setup, study: str) -> Jobs:
    settings = setup.settings(study)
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


def scored(job: Pipeline, run: Run) -> dict[str, Any]:
    return remembered(
        run.folder,
        "test",
        lambda: score(load_model(run.model_path)[0], job.task.test, job.device, alone=True),
    )


def measure_cells(setup: Setup, jobs: Jobs) -> dict[str, Any]:
    cells = []
    for (dataset, model), by_selector in jobs.items():
        first = next(iter(by_selector.values()))
        runs = {"dense": first.train_baseline()}
        runs |= {selector: job.train_replacement() for selector, job in by_selector.items()}
        methods = {}
        for method, run in runs.items():
            record = run.read_record()
            curve = {key: record[key] for key in ("config", "losses", "replacements")}
            curve["config"]["model"]["weights"] = bool(curve["config"]["model"]["weights"])
            methods[method] = scored(first, run) | curve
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
