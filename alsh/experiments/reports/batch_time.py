"""Table 5.1."""

from itertools import groupby
from typing import Any

import numpy as np

from alsh.experiments.reports.output import Output, spread
from alsh.experiments.reports.tables import Table


def report(record: dict[str, Any], out: Output) -> None:
    note = (
        "Each trial draws new hyperplanes and times {batches} batches of {batch_size} images (the "
        "thesis: 20 of 64), at 224 pixels and width {width}, with {weights} weights, on {threads} "
        "threads. Dense is channels-last PyTorch; thesis is Algorithm 6 on the torch back end."
    )
    table = Table.from_paper("table-5.1", note.format(**record["settings"]))
    for cell, trials in groupby(record["trials"], lambda trial: (trial["dataset"], trial["model"])):
        rows = []
        for trial in trials:
            dense, thesis = (float(np.mean(trial["seconds"][key])) for key in ("dense", "thesis"))
            rows.append(
                {
                    "dense (s)": dense,
                    "thesis (s)": thesis,
                    "speed-up (x)": dense / thesis,
                    "filters kept (%)": 100 * float(np.mean(trial["kept"])),
                }
            )
            table.add((*cell, trial["trial"]), {**rows[-1]})
        columns = {key: [row[key] for row in rows] for key in rows[0]}
        table.add((*cell, "mean"), {key: float(np.mean(values)) for key, values in columns.items()})
        table.add((*cell, "deviation"), {key: spread(values) for key, values in columns.items()})
    out.table(table)
