"""The table for a record of `bench`, from the releases in which it was a study of its own."""

from typing import Any

from alsh._base.moved import old_names
from alsh.experiments.benchmark.timing import MEMORY_NOTE
from alsh.experiments.reports.output import Output, median, speed_up
from alsh.experiments.reports.tables import Table


def report(record: dict[str, Any], out: Output) -> None:
    note = (
        "Whole model, fp32, 224 pixels, width {width}, {weights} weights, every convolution on "
        "vote with keep {keep}, selection included, different images on each call. Speed-ups are "
        "medians of interleaved ratios. This measures time only; Table 5.4 has accuracy. "
        "dense/torch is alsh.optimize with nothing pruned: what is gained without selection."
    )
    labels = ("model", "batch", "threads", "method")
    notes = [note.format(**record["settings"]), MEMORY_NOTE]
    table = Table("bench", "Speed against dense channels-last PyTorch", labels, notes)
    table.show(
        {
            "time (ms)": "ms",
            "speed-up (x)": "speed-up (x)",
            "filters kept (%)": "kept (%)",
            "peak memory (MB)": "peak (MB)",
        }
    )
    for case in record["cases"]:
        for method, seconds in case["seconds"].items():
            table.add(
                (case["model"], case["batch"], case["threads"], method),
                {
                    "time (ms)": 1e3 * median(seconds),
                    "speed-up (x)": speed_up(case["seconds"]["pytorch"], seconds),
                    "filters kept (%)": 100 * case["kept"] if method.startswith("vote") else 100.0,
                    "peak memory (MB)": case["peak_mb"][method],
                    "rounds": len(seconds),
                },
            )
    gains = table.spans("speed-up (x)", "method", ["pytorch"])
    out.table(table, f"Speed-up with {record['settings']['weights']} weights (x): {gains}.")


__getattr__ = old_names(__name__)
