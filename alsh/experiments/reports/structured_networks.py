"""Networks with a structured hidden layer."""

from typing import Any

from alsh.experiments.reports.output import (
    Output,
    legend_below,
    median,
    named,
    panels,
    plain_ticks,
    style,
)
from alsh.experiments.reports.tables import Table

_LAYERS = ("dense", "structured")


def report(record: dict[str, Any], out: Output) -> None:
    settings = record["settings"]
    table = Table.from_paper(
        "structured-networks",
        f"{named(settings['dataset'])}, {settings['epochs']} epochs, one run per cell. The structured "
        "layer is HD3HD2HD1 with trained diagonals. Time is one image's forward pass on one thread.",
    )
    figure, axes = panels(2, 2)
    for row, network in enumerate(("mlp", "convolutional")):
        points = [point for point in record["points"] if point["network"] == network]
        hidden = [point["hidden"] for point in points]
        for point in points:
            for layer in _LAYERS:
                table.add(
                    [network, point["hidden"], layer],
                    {
                        "error (%)": point["error"][layer],
                        "time (microseconds)": 1e6 * median(point["seconds"][layer]),
                        "parameters": point["parameters"][layer],
                    },
                )
        errors, times = axes[2 * row : 2 * row + 2]
        for index, layer in enumerate(_LAYERS, start=1):
            errors.semilogx(
                hidden, [point["error"][layer] for point in points], label=layer, **style(index)
            )
            times.semilogx(
                hidden, [1e6 * median(point["seconds"][layer]) for point in points], **style(index)
            )
        for panel, label in ((errors, "Test error (%)"), (times, "Time per image (µs)")):
            panel.set(xlabel="Hidden units", ylabel=label, title=network, ylim=(0, None))
            plain_ticks(panel, hidden)
    out.table(table)
    legend_below(figure)
    out.figure(
        "structured-networks",
        figure,
        f"Dense and structured hidden layers on {named(settings['dataset'])}",
    )
