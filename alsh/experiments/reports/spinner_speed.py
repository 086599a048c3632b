"""Speed of structured projections."""

from typing import Any

from alsh.experiments.reports.output import (
    Output,
    legend_below,
    median,
    panels,
    plain_ticks,
    speed_up,
    style,
)
from alsh.experiments.reports.tables import Table


def report(record: dict[str, Any], out: Output) -> None:
    names = record["settings"]["projections"]
    table = Table.from_paper(
        "spinner-speed",
        "Square float32 projections on one thread. Dense is the faster of PyTorch's and NumPy's "
        "products. Short calls are repeated for 3 ms, so each runs with warm caches.",
    )
    batches = sorted({case["batch"] for case in record["cases"]})
    figure, axes = panels(1, len(batches))
    for panel, batch in zip(axes, batches, strict=True):
        cases = [case for case in record["cases"] if case["batch"] == batch]
        gains = []
        for case in cases:
            dense = min(case["seconds"]["dense/torch"], case["seconds"]["dense/numpy"], key=median)
            gains.append({name: speed_up(dense, case["seconds"][name]) for name in names})
            table.add([batch, case["size"]], {"dense (ms)": 1e3 * median(dense), **gains[-1]})
        sizes = [case["size"] for case in cases]
        for index, name in enumerate(names):
            panel.loglog(sizes, [gain[name] for gain in gains], label=name, **style(index))
        panel.axhline(1, color="grey", linestyle=":")
        panel.set(
            xlabel="Size n", ylabel="Speed-up over dense (x)", title=f"Vectors per call: {batch}"
        )
        plain_ticks(panel, sizes)
    out.table(table)
    legend_below(figure, 3)
    out.figure("spinner-speed", figure, "Structured projections against a dense product")
