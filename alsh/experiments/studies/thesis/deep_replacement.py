"""Table 5.4 and Figure 5.6: every convolution but the first is replaced."""

import numpy as np

from alsh.experiments.harness.losses import draw_losses
from alsh.experiments.harness.output import Output, legend_below, named, panels
from alsh.experiments.harness.replacement import (
    Method,
    Record,
    accuracy_table,
    jobs_for,
    measure_cells,
    points_lost,
)
from alsh.experiments.harness.replacement import Settings as Settings
from alsh.experiments.harness.setup import StudySetup
from alsh.experiments.training.pipeline import TrainingJob

OUTPUTS = ("table-5.4", "figure-5.6")


def training_jobs(setup: StudySetup) -> list[TrainingJob]:
    return [job for cell in jobs_for(setup, "deep-replacement").values() for job in cell.values()]


def measure(setup: StudySetup) -> Record:
    return measure_cells(setup, jobs_for(setup, "deep-replacement"))


def report(record: Record, out: Output) -> None:
    cells = record["cells"]
    table = accuracy_table("table-5.4", record)
    table.notes += dict.fromkeys(
        _calibrated_note(cell["model"], cell["methods"]["calibrated"])
        for cell in cells
        if "calibrated" in cell["methods"]
    )
    out.table(table, points_lost(table))
    columns = len({cell["model"] for cell in cells})
    figure, axes = panels(len(cells) // columns, columns, width=5.4)
    for panel, cell in zip(axes, cells, strict=True):
        draw_losses(panel, {name: run for name, run in cell["methods"].items() if name != "dense"})
        panel.set_title(named(cell["model"], cell["dataset"]))
    legend_below(figure)
    last = (
        f"{name} {np.mean([cell['methods'][name]['losses'][-1][1] for cell in cells]):.2f}"
        for name in list(cells[0]["methods"])[1:]
    )
    finding = f"Final training loss, as a mean over the panels: {'; '.join(last)}."
    out.figure("figure-5.6", figure, "Figure 5.6: training loss during train-and-replace", finding)


def _calibrated_note(model: str, run: Method) -> str:
    selector, schedule = run["config"]["selector"], run["config"]["schedule"]
    settings = ", ".join(f"{key} {selector[key]}" for key in ("keep", "core", "tables"))
    fitted = "every epoch" if schedule["refit"] else "once"
    return (
        f"calibrated is not in the thesis. In {named(model)} it replaces the last "
        f"{len(run['replacements'])} convolutions, with {settings}, and its tables are fitted {fitted}."
    )
