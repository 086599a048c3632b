"""Cross-polytope collision probabilities."""

from itertools import pairwise
from typing import Any

from alsh.experiments.reports.output import Output, legend_below, panels, style
from alsh.experiments.reports.tables import Table


def report(record: dict[str, Any], out: Output) -> None:
    note = (
        "n = {features}, m = {dimension}, one hash. Each interval has {pairs} pairs in all, spread "
        "over {runs} draws of the projection. Morvan et al. publish this as a plot, with no values."
    ).format(**record["settings"])
    table = Table("cross-polytope", "Collision probability by distance", ["projection"], [note])
    intervals = list(pairwise(record["edges"]))
    figure, (panel,) = panels(1, 1, width=7, height=4.2)
    for index, (name, curve) in enumerate(record["curves"].items()):
        table.add(
            [name], {f"{a:.1f} to {b:.1f}": p for (a, b), p in zip(intervals, curve, strict=True)}
        )
        panel.plot(
            [(a + b) / 2 for a, b in intervals], curve, label=name, linewidth=1, **style(index)
        )
    panel.set(
        xlabel="Distance on the unit sphere (middle of the interval)",
        ylabel="Collision probability",
    )
    out.table(table)
    legend_below(figure, 3)
    out.figure("cross-polytope", figure, "Cross-polytope LSH with structured projections")
