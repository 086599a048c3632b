"""The sparse linear layer's three tables and its figure."""

from typing import Any

from alsh.experiments.reports.output import (
    Output,
    legend_below,
    median,
    named,
    panels,
    plain_ticks,
    speed_up,
    style,
)
from alsh.experiments.reports.tables import Table


def report(record: dict[str, Any], out: Output) -> None:
    mlp = record["settings"]["mlp"]
    note = (
        "{data}, one hidden layer of {hidden}, {epochs} epochs, one run "
        "each. The sparse layers are sparse in training and in testing. lsh has {tables} tables of "
        "{bits} bits in a fitted subspace of rank {rank}; without the subspace the same number "
        "hash whole inputs, as SLIDE does. MACs are the hidden layer's, for one image."
    ).format(data=named(mlp["dataset"]), **mlp, **mlp["layer"])
    table = Table("lsh-linear", "An MLP with a sparse hidden layer", ["method"], [note])
    for method, run in record["mlp"].items():
        table.add(
            [method],
            {
                "accuracy (%)": run["accuracy"],
                "neurons active (%)": 100 * run["active"],
                "neuron MACs (thousands)": 784 * mlp["hidden"] * run["active"] / 1e3,
                "hashing MACs (thousands)": run["hashing_macs"] / 1e3,
            },
        )
    out.table(table)
    _wide(record, out)
    _classifiers(record, out)


def _wide(record: dict[str, Any], out: Output) -> None:
    note = (
        "Generated data: {features} features, Zipf-distributed classes, {steps} steps at batch "
        "{batch_size} on one thread. A step is forward, backward and Adam (fused for dense, "
        "SparseAdam for lsh), with rehashing included; {active} outputs are active. Accuracy is on "
        "new samples, and is limited by how few classes so short a run sees."
    ).format(**record["settings"]["wide"])
    table = Table(
        "lsh-linear-wide", "A training step with a wide output layer", ["outputs"], [note]
    )
    for case in record["wide"]:
        table.add(
            [case["outputs"]],
            {
                **{f"{name} step (ms)": 1e3 * seconds for name, seconds in case["seconds"].items()},
                "speed-up (x)": case["seconds"]["dense"] / case["seconds"]["lsh"],
                **{f"accuracy, {name} (%)": score for name, score in case["accuracy"].items()},
                "rehashes": case["rehashes"],
            },
        )
    out.table(table)
    figure, (panel,) = panels(1, 1, width=6.5)
    widths = [case["outputs"] for case in record["wide"]]
    for index, name in enumerate(("dense", "lsh"), start=1):
        panel.loglog(
            widths,
            [1e3 * case["seconds"][name] for case in record["wide"]],
            label=name,
            **style(index),
        )
    panel.set(xlabel="Outputs", ylabel="Time per training step (ms)")
    plain_ticks(panel, widths)
    legend_below(figure)
    out.figure("lsh-linear", figure, "A wide output layer, on generated data")


def _classifiers(record: dict[str, Any], out: Output) -> None:
    note = (
        "convert(linear_keep=...) with dense convolutions and no retraining. Speed-ups are of the "
        "whole optimized model at batch 1 on one thread, over the same with a dense classifier. "
        "The 224-pixel models are timed only: their weights are not trained."
    )
    table = Table(
        "lsh-linear-classifiers", "Sparse classifiers", ["model", "dataset", "keep"], [note]
    )
    for case in record["classifiers"]:
        for keep, accuracy in case["accuracy"].items():
            trained, full = case["trained"], case["full size"]
            table.add(
                [case["model"], case["dataset"], keep],
                {
                    "accuracy (%)": accuracy,
                    "speed-up of that model (x)": speed_up(trained["dense"], trained[keep]),
                    "224-pixel time (ms)": 1e3 * median(full[keep]),
                    "224-pixel speed-up (x)": speed_up(full["dense"], full[keep]),
                },
            )
    out.table(table)
