"""The hash-family study."""

from typing import Any

from alsh.experiments.reports.output import Output, named
from alsh.experiments.reports.tables import Table


def report(record: dict[str, Any], out: Output) -> None:
    notes = [
        f"The trained dense {named(*record['cell'])}: means over all layers but the first, and over "
        f"{record['settings']['batches']} test batches of 64, each with new hash functions.",
        "Balance is the entropy over a table's buckets, as a share of an even spread's. Recall is "
        "the share of each image's strongest quarter of filters that runs; chance is the share of "
        "all filters that runs.",
    ]
    table = Table(
        "families", "Hash families for the convolution", ["selector", "family", "multiprobe"], notes
    )
    for row in record["rows"]:
        table.add(
            [row[key] for key in table.labels],
            {
                "filter balance": row["filter_balance"],
                "patch balance": row["patch_balance"],
                "recall (%)": 100 * row["recall"],
                "chance (%)": 100 * row["chance"],
                "above chance (points)": 100 * (row["recall"] - row["chance"]),
            },
        )
    out.table(table)
