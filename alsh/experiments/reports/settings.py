"""Table 5.2."""

from typing import Any

from alsh.experiments.reports.output import Output
from alsh.experiments.reports.tables import Table


def report(record: dict[str, Any], out: Output) -> None:
    table = Table.from_paper("table-5.2", "These are settings, not measurements.")
    for cell in record["cells"]:
        table.add(
            (cell["dataset"], cell["model"]),
            {
                "replacements": cell["replacements"],
                "gap (epochs)": cell["gap"],
                "post-epochs": cell["post_epochs"],
                "images per epoch": cell["epoch_images"] or "all",
            },
        )
    out.table(table)
