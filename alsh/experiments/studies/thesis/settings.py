"""Table 5.2: the schedule that this profile gives each model and data set."""

from typing import TypedDict

from alsh.experiments.harness.setup import StudySetup
from alsh.experiments.reports.output import Output
from alsh.experiments.reports.tables import Table

OUTPUTS = ("table-5.2",)


class Cell(TypedDict):
    dataset: str
    model: str
    replacements: int
    gap: int
    post_epochs: int
    epoch_images: int | None


class Record(TypedDict):
    cells: list[Cell]


def measure(setup: StudySetup) -> Record:
    cells: list[Cell] = []
    for dataset, model in setup.cells():
        job = setup.only("data", "model", "schedule", "retrain.epoch_images").pipeline(
            data=dataset, model=model
        )
        cells.append(
            {
                "dataset": dataset,
                "model": model,
                "replacements": len(job.layers),
                "gap": job.schedule.gap,
                "post_epochs": job.schedule.post_epochs,
                "epoch_images": job.retrain_recipe.epoch_images,
            }
        )
    return {"cells": cells}


def report(record: Record, out: Output) -> None:
    table = Table.from_paper("table-5.2", "These are settings, not measurements.")
    for cell in record["cells"]:
        table.add(
            (cell["dataset"], cell["model"]),
            {
                "replacements": cell["replacements"],
                "gap (epochs)": cell["gap"],
                "post-epochs": cell["post_epochs"],
                "images per epoch": cell["epoch_images"] or "all",
            },
        )
    out.table(
        table,
        f"The layers replaced are {table.spans('replacements', 'model')}. The epochs between them are "
        f"{table.span('gap (epochs)')}.",
    )
