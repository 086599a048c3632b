"""The schedule study."""

from typing import Any

import numpy as np

from alsh.experiments.reports.losses import draw_losses
from alsh.experiments.reports.output import Output, literal, named, panels
from alsh.experiments.reports.tables import Table


def report(record: dict[str, Any], out: Output) -> None:
    settings, variants = record["settings"], record["variants"]
    note = (
        f"{named(*record['cell'])}; dense accuracy {record['dense']['accuracy']:.2f}%. One run each, "
        "with the thesis selector unless named, so a few points are within the noise."
    )
    table = Table("schedules", "Replacement schedules", ["schedule"], [note])
    for name, run in variants.items():
        table.add(
            [name],
            {
                "epochs": run["epochs"],
                "validation accuracy (%)": run["validation"],
                "test accuracy (%)": run["accuracy"],
                "filters kept (%)": 100 * float(np.mean(run["kept"])),
                "overrides": " ".join(settings["variants"][name]),
            },
        )
    out.table(table)
    figure, axes = panels(-(-len(variants) // 2), 2, height=2.4)
    highest = max(loss for run in variants.values() for _, loss in run["losses"])
    for panel, (name, run) in zip(axes, variants.items(), strict=False):
        draw_losses(panel, {name: run})
        panel.set(title=literal(name), ylim=(0, highest))
    for spare in axes[len(variants) :]:
        spare.remove()
    out.figure("schedules", figure, "Training loss by schedule (triangles: a layer is replaced)")
