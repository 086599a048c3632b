"""Recall against queries per second."""

from typing import Any

from alsh.experiments.reports.output import Output, legend_below, median, named, panels, style
from alsh.experiments.reports.tables import Table


def report(record: dict[str, Any], out: Output) -> None:
    settings = record["settings"]
    note = (
        f"Cosine search for the 10 nearest images ({named(settings['dataset'])}), as centred "
        f"{settings['side']}x{settings['side']} thumbnails of {settings['features']} values. Test images "
        f"are the queries, {settings['batch']} to a call, on one thread. Memory includes the vectors."
    )
    table = Table("lsh-search", "Nearest-neighbour search", ["images", "method", "setting"], [note])
    sizes = sorted({point["size"] for point in record["points"]})
    figure, axes = panels(1, len(sizes))
    for panel, size in zip(axes, sizes, strict=True):
        curves: dict[str, list[tuple[float, float]]] = {}
        for point in (point for point in record["points"] if point["size"] == size):
            method, setting = point["name"].split("|")
            recall, rate = 100 * point["recall"], settings["batch"] / median(point["seconds"])
            curves.setdefault(method, []).append((recall, rate))
            table.add(
                [size, method, setting],
                {
                    "recall (%)": recall,
                    "queries per second": rate,
                    "memory (MB)": point["bytes"] / 1e6,
                },
            )
        if not settings["faiss"]:
            table.add([size, "Faiss", "not installed"], {"recall (%)": None})
        for index, (method, curve) in enumerate(curves.items()):
            panel.semilogy(*zip(*curve, strict=True), label=method, **style(index))
        panel.set(
            xlabel="Recall of the 10 nearest (%)",
            ylabel="Queries per second",
            title=f"{size:,} images",
        )
    out.table(table)
    legend_below(figure, 5)
    out.figure("lsh-search", figure, f"Cosine search on {named(settings['dataset'])}")
