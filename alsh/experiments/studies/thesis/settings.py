"""Table 5.2: the schedule that this profile gives each model and data set."""

from typing import Any

from alsh.experiments.harness.output import Output
from alsh.experiments.harness.setup import StudySetup
from alsh.experiments.harness.tables import Table

OUTPUTS = ("table-5.2",)


def measure(setup: StudySetup) -> dict[str, Any]:
    cells = []
    for dataset, model in setup.cells():
        job = setup.pipeline(data=dataset, model=model)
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


def report(record: dict[str, Any], out: Output) -> None:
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
    out.table(table)
