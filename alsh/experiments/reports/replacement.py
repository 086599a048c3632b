"""What Tables 5.3 and 5.4 share."""

from typing import Any

import numpy as np

from alsh.experiments.reports.output import speed_up
from alsh.experiments.reports.tables import Table, Value


def accuracy_table(name: str, record: dict[str, Any]) -> Table:
    table = Table.from_paper(
        name,
        f"Accuracy is on {record['cells'][0]['test_images']} test images, at batch 64 unless stated, "
        "from one training run. MACs are per image at batch 64, and include selection.",
        "Speed-ups are of these same trained models over dense channels-last PyTorch, on one "
        "thread, as medians of interleaved ratios. The dense row shows what each back end gains "
        "with nothing pruned.",
    )
    for cell in record["cells"]:
        dense = cell["methods"]["dense"]
        for method, scores in cell["methods"].items():
            metrics: dict[str, Value] = {
                "accuracy (%)": scores["accuracy"],
                "drop (points)": dense["accuracy"] - scores["accuracy"],
                "accuracy at batch 1 (%)": scores["accuracy_alone"],
                "filters kept (%)": 100 * float(np.mean(scores["kept"] or [1.0])),
                "MACs (M)": scores["macs"] / 1e6,
                "fewer MACs (x)": dense["macs"] / scores["macs"],
            }
            for backend in ("torch", "native"):
                for size in ("64", "1"):
                    seconds, key = cell["seconds"][size], f"{method}/{backend}"
                    ratio = speed_up(seconds["pytorch"], seconds[key]) if key in seconds else None
                    metrics[f"speed-up, {backend}, batch {size} (x)"] = ratio
            table.add((cell["dataset"], cell["model"], method), metrics)
    return table
