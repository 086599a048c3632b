"""The Kac paper's Table 1 and Figure 2."""

from typing import Any

import numpy as np

from alsh.experiments.reports.output import Output, legend_below, named, panels, plain_ticks, style
from alsh.experiments.reports.tables import Table


def report(record: dict[str, Any], out: Output) -> None:
    settings = record["settings"]
    table = Table.from_paper(
        "hashed-mnist",
        f"Test accuracy in percent on {named(settings['dataset'])}, after {settings['epochs']} epochs "
        "of Adam at batch 128, one run per cell. The convolutions have 32 filters each.",
        "No gradient passes the sign, so they keep their random weights. The straight-through "
        "column is the extended circulant pipeline with a gradient, and is not in the mean.",
    )
    scores = {(c["size"], _column(c)): c["accuracy"] for c in record["cells"]}
    for size in settings["sizes"]:
        row = {column: score for (k, column), score in scores.items() if k == size}
        extra = {key: row.pop(key) for key in ["straight-through"] if key in row}
        table.add([size], {**row, "mean": float(np.mean(list(row.values()))), **extra})
    table.add(["no hash"], {"mean": scores[None, "none"]})
    table.decimals = 2
    out.table(table)
    figure, axes = panels(1, 2)
    for panel, matrix in zip(axes, ("circulant", "toeplitz"), strict=True):
        sizes = settings["sizes"]
        for index, pipeline in enumerate(("random", "extended", "short", "kac")):
            column = "random" if pipeline == "random" else f"{matrix} {pipeline}"
            panel.plot(
                sizes, [scores[size, column] for size in sizes], label=pipeline, **style(index)
            )
        paper = [float(table.published_value((str(size),), "mean") or "nan") for size in sizes]
        panel.plot(sizes, paper, "--", color="grey", label="published, mean of all")
        panel.axhline(scores[None, "none"], color="black", linestyle=":", label="no hash")
        if matrix == "circulant":
            learned = settings["straight_through_sizes"]
            panel.plot(
                learned,
                [scores[k, "straight-through"] for k in learned],
                linestyle="",
                label="straight-through",
                **style(4),
            )
        panel.set(xscale="log", xlabel="Hash size (bits)", ylabel="Test accuracy (%)", title=matrix)
        plain_ticks(panel, sizes)
    legend_below(figure)
    out.figure("hashed-mnist", figure, f"Hashing pipelines on {named(settings['dataset'])}")


def _column(cell: dict[str, Any]) -> str:
    if cell["straight_through"]:
        return "straight-through"
    return (
        cell["pipeline"]
        if cell["pipeline"] in ("random", "none")
        else f"{cell['matrix']} {cell['pipeline']}"
    )
