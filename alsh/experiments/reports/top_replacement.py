"""Table 5.3."""

from typing import Any

from alsh.experiments.reports.output import Output
from alsh.experiments.reports.replacement import accuracy_table


def report(record: dict[str, Any], out: Output) -> None:
    out.table(accuracy_table("table-5.3", record))
