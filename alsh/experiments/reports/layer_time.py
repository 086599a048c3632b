"""Figures 5.1 to 5.5, and the table behind them."""

from typing import Any

from alsh.experiments.reports.output import (
    Output,
    legend_below,
    median,
    named,
    panels,
    speed_up,
    style,
)
from alsh.experiments.reports.tables import Table

_METHODS = {
    "dense": "Dense",
    "algorithm 4": "Algorithm 4",
    "algorithm 6": "Algorithm 6 (last-active-set sharing)",
}
_FIGURES = {
    "5.1": ("alexnet", ["dense", "algorithm 4"]),
    "5.2": ("alexnet", ["dense", "algorithm 6"]),
    "5.3": ("alexnet", list(_METHODS)),
    "5.4": ("vgg11", list(_METHODS)),
    "5.5": ("vgg11", list(_METHODS)),
}


def report(record: dict[str, Any], out: Output) -> None:
    settings = record["settings"]
    note = (
        "Medians of {batches} batches of {batch_size} images (the thesis: 20 of 64), at 224 pixels "
        "and width {width}, with {weights} weights. Algorithm 6 runs through alsh.optimize, which "
        "also slices the batch and pools before it rectifies; 0 layers shows that part alone."
    )
    labels = ("model", "threads", "layers replaced")
    table = Table("layer-time", "Time as layers are replaced", labels, [note.format(**settings)])
    for point in sorted(record["points"], key=lambda point: (point["model"], point["threads"])):
        seconds = point["seconds"]
        gains = {
            f"speed-up, {m} (x)": speed_up(seconds["dense"], seconds[m]) for m in list(_METHODS)[1:]
        }
        table.add(
            (point["model"], point["threads"], point["replaced"]),
            {"dense (s)": median(seconds["dense"]), **gains},
        )
    out.table(table)
    for number, (model, methods) in _FIGURES.items():
        points = [point for point in record["points"] if point["model"] == model]
        counts = sorted({point["threads"] for point in points})[-1 if number == "5.5" else 0 :]
        if not points:
            continue
        figure, axes = panels(1, len(counts))
        for panel, count in zip(axes, counts, strict=True):
            shown = [point for point in points if point["threads"] == count]
            replaced = [point["replaced"] for point in shown]
            for method in methods:
                times = [median(point["seconds"][method]) for point in shown]
                panel.plot(
                    replaced, times, label=_METHODS[method], **style(list(_METHODS).index(method))
                )
            panel.set(xlabel="Convolutions replaced", xticks=replaced, title=f"Threads: {count}")
            panel.set_ylabel(f"Time per batch of {settings['batch_size']} (s)")
            if number != "5.5":
                panel.set_ylim(
                    0, 1.1 * max(median(s) for p in points for s in p["seconds"].values())
                )
        legend_below(figure)
        close_up = ", close-up" if number == "5.5" else ""
        out.figure(
            f"figure-{number}",
            figure,
            f"Figure {number}: {named(model, settings['dataset'])}{close_up}",
        )
