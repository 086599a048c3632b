"""Table 5.4 and Figure 5.6: every convolution but the first is replaced."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from alsh.experiments.harness.setup import StudySetup
from alsh.experiments.reports.cells import DENSE, Result, grouped, provenance
from alsh.experiments.reports.losses import draw_losses
from alsh.experiments.reports.output import Output, legend_below, method_style, named, panels
from alsh.experiments.reports.tables import Table, listed
from alsh.experiments.studies.common.replacement import Record, measure_cells, runner_for
from alsh.experiments.studies.common.replacement import Settings as Settings
from alsh.experiments.studies.common.replacement import runs_of as runs_of
from alsh.experiments.studies.common.replacement_table import accuracy_table, filled, points_lost
from alsh.experiments.training.pipeline import TrainingJob

OUTPUTS = ("table-5.4", "figure-5.6")
_SMOOTHING = 0.8
_THESIS_RULES = ("author-march", "author-april", "thesis")


def training_jobs(setup: StudySetup) -> list[TrainingJob]:
    return runner_for(setup, "deep-replacement").lacking_jobs()


def measure(setup: StudySetup) -> Record:
    return measure_cells(setup, "deep-replacement")


def report(record: Record, out: Output) -> None:
    schedules = grouped(runs_of(record), "schedule")
    for (schedule,), runs in sorted(schedules.items()):
        if schedule:
            name, title = f"deep-replacement-{schedule}", f"Deep replacement, {schedule} schedule"
            table = filled(Table(name, title, ("dataset", "model", "method")), runs)
        else:
            name, title = "figure-5.6", "Figure 5.6: training loss during train-and-replace"
            table = accuracy_table("table-5.4", record)
        out.table(table, points_lost(table), provenance(runs) if len(schedules) > 1 else ())
        # A curve for each method, from its first seed.
        methods = grouped(runs, "dataset", "model", "method").values()
        if firsts := [seeds[0] for seeds in methods if seeds[0]["method"] != DENSE]:
            _draw_losses(firsts, name, f"{title}, smoothed", out)
        for (dataset, model), own in grouped(firsts, "dataset", "model").items():
            hashed = [run for run in own if run["method"] in _THESIS_RULES and run.get("buckets")]
            if hashed and not schedule:
                _draw_buckets(dataset, model, hashed, out)


def _draw_losses(runs: Sequence[Result], name: str, title: str, out: Output) -> None:
    pairs = grouped(runs, "dataset", "model")
    columns = len({model for _, model in pairs})
    figure, axes = panels(-(-len(pairs) // columns), columns, width=5.4)
    for spare in axes[len(pairs) :]:
        spare.remove()
    for panel, ((dataset, model), own) in zip(axes, pairs.items(), strict=False):
        curves: Any = {run["method"]: run for run in own}
        draw_losses(panel, curves, _SMOOTHING)
        retrain = own[0]["config"]["retrain"]
        soft = retrain["distillation"]
        loss = f"{1 - soft:g} cross-entropy + {soft:g} distillation" if soft else "Cross-entropy"
        panel.set(
            title=named(model, dataset),
            xlabel=f"Epoch of retraining ({retrain['epoch_images'] or 'all'} images each)",
            ylabel=f"{loss}\non training batches (nats)",
        )
    legend_below(figure)
    (dataset, model), own = next(iter(pairs.items()))
    last = listed(f"{_last_epoch_loss(run):.2f} for {run['method']}" for run in own)
    finding = f"For {named(model)} on {named(dataset)}, the last epoch's training loss is {last}."
    out.figure(name, figure, title, finding)


def _last_epoch_loss(run: Result) -> float:
    end = run["losses"][-1][0]
    return float(np.mean([loss for epoch, loss in run["losses"] if epoch > end - 1]))


def _draw_buckets(dataset: str, model: str, runs: Sequence[Result], out: Output) -> None:
    layers = max(len(run["buckets"]) for run in runs)
    figure, axes = panels(len(runs), layers, width=3.0 if layers < 5 else 2.2, height=2.4)
    findings = []
    for row, run in enumerate(runs):
        own = axes[row * layers : (row + 1) * layers]
        shares = {k: 100 * np.array(counts) / sum(counts) for k, counts in run["buckets"].items()}
        highest = [share.max() for share in shares.values()]
        for panel, (layer, share) in zip(own, shares.items(), strict=False):
            panel.bar(range(len(share)), share, color=method_style(run["method"])["color"])
            panel.axhline(share.mean(), color="black", linestyle=":", linewidth=1)
            panel.set(title=layer, xlabel="Bucket", ylim=(0, 1.05 * max(highest)))
        own[0].set_ylabel(f"{run['method']}:\nvotes of one batch (%)")
        findings.append(f"{min(highest):.0f}% to {max(highest):.0f}% with {run['method']}")
    out.figure(
        f"buckets-{model}-{dataset}",
        figure,
        f"Each layer's first table after retraining: {named(model, dataset)} (dotted: an even spread)",
        f"From layer to layer, the fullest bucket's share of the votes is {listed(findings)}.",
    )
