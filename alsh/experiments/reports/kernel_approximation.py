"""Gram-matrix error of random features."""

from typing import Any

import numpy as np

from alsh.experiments.reports.output import Output, legend_below, named, panels, plain_ticks, style
from alsh.experiments.reports.tables import Table


def report(record: dict[str, Any], out: Output) -> None:
    settings = record["settings"]
    note = (
        f"Relative Frobenius error on {settings['rows']} images ({named(settings['dataset'])}), by the "
        f"number of projections; means of {settings['runs']} runs, sigma = {settings['sigma']}. "
        "Morvan et al. publish this as plots, with no values."
    )
    table = Table("kernel-approximation", "Gram-matrix error", ["kernel", "projection"], [note])
    figure, axes = panels(1, 2)
    for panel, kernel in zip(axes, ("gaussian", "angular"), strict=True):
        for index, name in enumerate(settings["projections"]):
            points = [
                p for p in record["points"] if (p["kernel"], p["projection"]) == (kernel, name)
            ]
            errors = {str(p["count"]): float(np.mean(p["errors"])) for p in points}
            table.add([kernel, name], {**errors})
            panel.loglog(settings["counts"], list(errors.values()), label=name, **style(index))
        panel.set(xlabel="Projections", ylabel="Relative Frobenius error", title=f"{kernel} kernel")
        plain_ticks(panel, settings["counts"])
    out.table(table)
    legend_below(figure, 3)
    out.figure("kernel-approximation", figure, f"Random features on {named(settings['dataset'])}")
