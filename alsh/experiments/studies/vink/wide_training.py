"""Training a very wide output layer: sign codes against hash tables and dense."""

from typing import Any, TypedDict

from alsh.experiments.harness.setup import StudySetup
from alsh.experiments.reports.output import Output, legend_below, panels, plain_ticks, style
from alsh.experiments.reports.tables import Table
from alsh.experiments.studies.vink.wide_output import MethodSettings, Result, Settings, train_at

__all__ = ["MethodSettings", "Record", "Result", "Settings", "measure", "report"]

OUTPUTS = ("lsh-linear",)  # which once had this study as a part


class Record(TypedDict):
    settings: Settings
    results: list[Result]


def measure(setup: StudySetup) -> Record:
    settings: Settings = setup.settings("wide-training")
    if tables := settings["methods"].get("tables_adam"):  # keys may be added under the older name
        tables["layer"] = {**setup.cfg.studies.lsh_linear.wide.layer, **tables.get("layer", {})}
    results = [
        r for width in settings["outputs"] for r in train_at(width, settings, setup.cfg.seed)
    ]
    return {"settings": settings, "results": results}


def report(record: Record, out: Output) -> None:
    note = (
        "Generated data: {features} features, Zipf-distributed classes, {steps} steps at batch "
        "{batch_size} on one thread, one run each. A step is the mean of forward, backward and the "
        "optimiser, with rehashing included. The speed-up is over the faster dense step. Accuracy is "
        "on {test_batches} new batches, and is limited by how few classes so short a run sees."
    ).format(**record["settings"])
    table = Table("wide-training", "Training a wide output layer", ["outputs", "method"], [note])
    for run in record["results"]:
        dense = [
            other["seconds"]
            for other in record["results"]
            if other["outputs"] == run["outputs"] and other["method"].startswith("dense")
        ]
        metrics: dict[str, Any] = {
            "step (ms)": 1e3 * run["seconds"],
            "speed-up (x)": min(dense) / run["seconds"] if dense else None,
            "accuracy (%)": run["accuracy"],
            "accuracy, all outputs (%)": run["accuracy_of_all"],
        }
        table.add([run["outputs"], run["method"].replace("_", ", ")], metrics)
    out.table(table, _finding(record))
    figure, (timing, scoring) = panels(1, 2)
    for index, method in enumerate(record["settings"]["methods"]):
        runs = [run for run in record["results"] if run["method"] == method]
        widths, label = [run["outputs"] for run in runs], method.replace("_", ", ")
        timing.loglog(widths, [1e3 * run["seconds"] for run in runs], label=label, **style(index))
        scoring.semilogx(widths, [run["accuracy"] for run in runs], **style(index))
    timing.set(xlabel="Outputs", ylabel="Time per training step (ms)")
    scoring.set(xlabel="Outputs", ylabel="Accuracy, by look-up where hashed (%)", ylim=(0, 102))
    for panel in (timing, scoring):
        plain_ticks(panel, record["settings"]["outputs"])
    legend_below(figure)
    out.figure("wide-training", figure, "Training a wide output layer, on generated data")


def _finding(record: Record) -> str:
    """The most accurate method of each kind, at the largest width."""
    widest, best = max(record["settings"]["outputs"]), {}
    for run in sorted(record["results"], key=lambda run: run["accuracy"]):
        if run["outputs"] == widest:
            own = record["settings"]["methods"][run["method"]]
            hashed = (
                "sign codes" if own.get("layer", {}).get("method") == "signs" else "hash tables"
            )
            best[hashed if "active" in own else "a dense layer"] = run
    return f"The widest layer has {widest:,} outputs. " + " ".join(
        f"With {kind}, a step takes {1e3 * run['seconds']:.0f} ms and the accuracy is "
        f"{run['accuracy']:.1f}%."
        for kind, run in reversed(best.items())
    )
