"""Table 5.5 and Figures 5.7 and 5.8."""

from typing import Any

import numpy as np

from alsh.experiments.reports.output import COLOURS, Output, named, panels
from alsh.experiments.reports.tables import Table


def report(record: dict[str, Any], out: Output) -> None:
    table = Table.from_paper(
        "table-5.5",
        "Patches per bucket in a test batch of 64, averaged over the test set; the maximum and "
        "deviation over buckets are then averaged over the tables. The thesis does not give its "
        "batch size, so compare the order of the activations and not the counts.",
        f"Data: {named(record['settings']['dataset'])}. Training: "
        f"{' '.join(record['settings']['overrides'])}.",
    )
    activations = list(dict.fromkeys(trial["activation"] for trial in record["trials"]))
    first = {}
    for activation in activations:
        trials = [trial for trial in record["trials"] if trial["activation"] == activation]
        first[activation] = trials[0]["counts"]
        rows = [_statistics(trial) for trial in trials]
        for trial, row in zip(trials, rows, strict=True):
            table.add((activation, trial["trial"]), {**row})
        table.add(
            (activation, "mean"), {key: float(np.mean([r[key] for r in rows])) for key in rows[0]}
        )
    out.table(table)
    for name, shown in (("5.7", activations[:2]), ("5.8", activations)):
        figure, axes = panels(len(shown), 2, height=2.3)
        for place, activation in enumerate(shown):
            for layer, panel in enumerate(axes[2 * place : 2 * place + 2]):
                counts = first[activation][layer][0]
                panel.bar(range(len(counts)), counts, color=COLOURS[place + 1])
                panel.axhline(float(np.mean(counts)), color="black", linestyle=":", linewidth=1)
                tallest = max(max(first[other][layer][0]) for other in shown)
                panel.set(xlabel="Bucket", ylabel="Patches per batch", ylim=(0, 1.05 * tallest))
                panel.set_title(f"{activation}, conv {layer + 1}", fontsize=10)
        title = f"Figure {name}: buckets of the first table in trial 1 (dotted: an even spread)"
        out.figure(f"figure-{name}", figure, title)


def _statistics(trial: dict[str, Any]) -> dict[str, float]:
    row = {}
    for layer, counts in enumerate(np.array(trial["counts"]), start=1):
        row[f"conv {layer} max"] = float(counts.max(1).mean())
        row[f"conv {layer} deviation"] = float(counts.std(1).mean())
    return row | {"accuracy (%)": trial["accuracy"]}
