"""`calibrated` against fixed sets at equal MACs."""

from typing import Any

from alsh.experiments.reports.output import Output
from alsh.experiments.reports.tables import Table, Value


def report(record: dict[str, Any], out: Output) -> None:
    note = (
        "The profile's VGG-11, one seed. Each fixed set's keep is raised until it costs at least "
        "calibrated's MACs, selection included. Without retraining, all layers but the first are "
        f"pruned, and calibrated has {record['settings']['tables']} tables. "
        "With it, all layers are pruned, and every method is trained as calibrated is in Table 5.4. "
        "The fixed sets then have their own budget for each layer, which suits them better."
    )
    labels = ["dataset", "retrained", "keep", "method"]
    table = Table("selection", "Per-image selection against fixed sets", labels, [note])
    for row in record["rows"]:
        best_fixed = max(
            s["accuracy"] for method, s in row["scores"].items() if method != "calibrated"
        )
        for method, scores in row["scores"].items():
            metrics: dict[str, Value] = {
                "accuracy (%)": scores["accuracy"],
                "drop (points)": row["dense"]["accuracy"] - scores["accuracy"],
                "MACs (M)": f"{scores['macs'] / 1e6:.2f}",
                "fewer MACs (x)": row["dense"]["macs"] / scores["macs"],
            }
            if method == "calibrated":
                metrics["above the best fixed set (points)"] = scores["accuracy"] - best_fixed
            table.add(
                [row["dataset"], "yes" if row["retrained"] else "no", row["keep"], method], metrics
            )
    out.table(table)
