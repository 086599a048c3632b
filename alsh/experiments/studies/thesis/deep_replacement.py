"""Table 5.4 and Figure 5.6: every convolution but the first is replaced."""

import numpy as np

from alsh.experiments.harness.setup import StudySetup
from alsh.experiments.reports.losses import draw_losses
from alsh.experiments.reports.output import Output, legend_below, method_style, named, panels
from alsh.experiments.reports.tables import listed
from alsh.experiments.studies.common.replacement import (
    Cell,
    Method,
    Record,
    accuracy_table,
    jobs_for,
    measure_cells,
    points_lost,
)
from alsh.experiments.studies.common.replacement import Settings as Settings
from alsh.experiments.training.pipeline import TrainingJob

OUTPUTS = ("table-5.4", "figure-5.6")
_SMOOTHING = 0.8


def training_jobs(setup: StudySetup) -> list[TrainingJob]:
    return [job for cell in jobs_for(setup, "deep-replacement").values() for job in cell.values()]


def measure(setup: StudySetup) -> Record:
    return measure_cells(setup, "deep-replacement")


def report(record: Record, out: Output) -> None:
    cells = record["cells"]
    table = accuracy_table("table-5.4", record)
    table.notes += dict.fromkeys(
        _calibrated_note(cell["model"], cell["methods"]["calibrated"])
        for cell in cells
        if "calibrated" in cell["methods"]
    )
    if any(_is_tuned(cell["methods"].get("calibrated")) for cell in cells):
        table.notes.append(
            "Only calibrated's settings were tuned, so its lead here is not a fair one. The study "
            "equal-budget gives every method the same search."
        )
    if any("fixed" in cell["methods"] and "thesis" in cell["methods"] for cell in cells):
        table.notes.append(
            "fixed is the control: one set of filters for all images, replaced and retrained as "
            "thesis is. Its layers keep the shares that thesis ran, raised to the same MACs."
        )
    out.table(table, points_lost(table))
    _draw_losses(cells, out)
    for cell in cells:
        if "thesis" in cell["methods"] and (buckets := cell["methods"]["thesis"].get("buckets")):
            _draw_buckets(cell, buckets, out)


def _draw_losses(cells: list[Cell], out: Output) -> None:
    columns = len({cell["model"] for cell in cells})
    figure, axes = panels(len(cells) // columns, columns, width=5.4)
    for panel, cell in zip(axes, cells, strict=True):
        runs = {name: run for name, run in cell["methods"].items() if name != "dense"}
        draw_losses(panel, runs, _SMOOTHING)
        retrain = next(iter(runs.values()))["config"]["retrain"]
        soft = retrain["distillation"]
        loss = f"{1 - soft:g} cross-entropy + {soft:g} distillation" if soft else "Cross-entropy"
        panel.set(
            title=named(cell["model"], cell["dataset"]),
            xlabel=f"Epoch of retraining ({retrain['epoch_images'] or 'all'} images each)",
            ylabel=f"{loss}\non training batches (nats)",
        )
    legend_below(figure)
    last = (
        f"{np.mean([_last_epoch_loss(cell['methods'][name]) for cell in cells]):.2f} for {name}"
        for name in list(cells[0]["methods"])[1:]
    )
    finding = f"The training loss in the last epoch, as a mean over the panels, is {listed(last)}."
    out.figure(
        "figure-5.6",
        figure,
        "Figure 5.6: training loss during train-and-replace, smoothed",
        finding,
    )


def _last_epoch_loss(run: Method) -> float:
    end = run["losses"][-1][0]
    return float(np.mean([loss for epoch, loss in run["losses"] if epoch > end - 1]))


def _draw_buckets(cell: Cell, buckets: dict[str, list[int]], out: Output) -> None:
    figure, axes = panels(1, len(buckets), width=3.0, height=2.6)
    shares = {layer: 100 * np.array(counts) / sum(counts) for layer, counts in buckets.items()}
    for panel, (layer, share) in zip(axes, shares.items(), strict=True):
        panel.bar(range(len(share)), share, color=method_style("thesis")["color"])
        panel.axhline(share.mean(), color="black", linestyle=":", linewidth=1)
        panel.set(title=layer, xlabel="Bucket", ylim=(0, 1.05 * max(map(max, shares.values()))))
    axes[0].set_ylabel("Patches of one batch (%)")
    fullest = listed(f"{share.max():.0f}% in {layer}" for layer, share in shares.items())
    out.figure(
        f"buckets-{cell['model']}-{cell['dataset']}",
        figure,
        f"Each layer's first table after retraining: {named(cell['model'], cell['dataset'])} "
        "(dotted: an even spread)",
        f"The fullest bucket's share of the patches is {fullest}.",
    )


def _is_tuned(run: Method | None) -> bool:
    """The default has one keep for all layers."""
    return run is not None and isinstance(run["config"]["selector"]["keep"], list)


def _calibrated_note(model: str, run: Method) -> str:
    selector, schedule = run["config"]["selector"], run["config"]["schedule"]
    settings = ", ".join(f"{key} {selector[key]}" for key in ("keep", "core", "tables"))
    fitted = "every epoch" if schedule["refit"] else "once"
    return (
        f"calibrated is not in the thesis. In {named(model)} it replaces the last "
        f"{len(run['replacements'])} convolutions, with {settings}, and its tables are fitted {fitted}."
    )
