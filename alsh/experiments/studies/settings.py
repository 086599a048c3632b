"""Table 5.2: the schedule that this profile gives each model and data set."""

from typing import Any

from alsh.experiments.studies.setup import Setup


def measure(setup: Setup) -> dict[str, Any]:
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
