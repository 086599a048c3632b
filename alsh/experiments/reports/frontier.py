"""The frontier's table and figure."""

from typing import Any

import numpy as np

from alsh.experiments.reports.output import (
    Output,
    legend_below,
    median,
    named,
    panels,
    plain_ticks,
    spread,
    style,
)
from alsh.experiments.reports.tables import Table


def report(record: dict[str, Any], out: Output) -> None:
    settings = record["settings"]
    notes = [
        f"Quarter-width VGG-11 on {named(settings['dataset'])}, all layers but the first pruned. "
        f"Means and standard deviations over {settings['seeds']} seeds, each with its own dense model. "
        f"Retraining is the same for all methods, and short: {settings['epochs']} epochs of {settings['images']:,} images.",
        f"Time is per image at batch 64 on one thread, through the {settings['backend']} back end, for "
        "the first seed's models. thesis has no budget, so its probes are set to aim at keep. "
        "oracle's MACs and time include running every filter to choose.",
    ]
    table = Table("frontier", "Accuracy against cost", ["retrained", "keep", "method"], notes)

    def add(
        labels: tuple[str, Any, str], runs: list[dict[str, Any]], key: str
    ) -> tuple[float, ...]:
        accuracies = [run["accuracy"] for run in runs]
        macs, time = (
            float(np.mean([run["macs"] for run in runs])) / 1e6,
            median(record["seconds"][key]) / 64e-6,
        )
        table.add(
            labels,
            {
                "accuracy (%)": float(np.mean(accuracies)),
                "deviation (points)": spread(accuracies),
                "MACs (M)": macs,
                "time (microseconds)": time,
            },
        )
        return macs, time, float(np.mean(accuracies)), spread(accuracies) or 0

    dense = add(("no", 1.0, "dense"), record["dense"], "dense")
    figure, axes = panels(2, 2, width=5.2, height=3.8)
    for retrained in (False, True):
        curves: dict[str, list[tuple[float, ...]]] = {method: [] for method in settings["methods"]}
        for keep in settings["keep"]:
            for method, curve in curves.items():
                cell = (method, keep, retrained)
                runs = [
                    p for p in record["points"] if (p["method"], p["keep"], p["retrained"]) == cell
                ]
                curve.append(
                    add(
                        ("yes" if retrained else "no", keep, method),
                        runs,
                        f"{method} {keep} {retrained}",
                    )
                )
        for column, label in enumerate(
            ("MACs per image, with selection (millions)", "Time per image (µs)")
        ):
            panel = axes[2 * retrained + column]
            for index, (method, curve) in enumerate(curves.items()):
                values = np.array(curve).T
                panel.errorbar(
                    values[column],
                    values[2],
                    values[3],
                    label=method,
                    capsize=2,
                    linewidth=1.2,
                    **style(index),
                )
            panel.plot(dense[column], dense[2], "k*", markersize=11, label="dense")
            panel.set(xlabel=label, ylabel="Test accuracy (%)", xscale="log")
            plain_ticks(panel)
            panel.set_title("With retraining" if retrained else "No retraining", fontsize=10)
    out.table(table)
    legend_below(figure, 5)
    out.figure(
        "frontier",
        figure,
        f"Quarter-width VGG-11, {named(settings['dataset'])} (bars: deviation over seeds)",
    )
