"""The Representer Sketch paper's Table 1 and Figure 2."""

from typing import Any

from alsh.experiments.reports.output import (
    Output,
    legend_below,
    literal,
    median,
    panels,
    plain_ticks,
    style,
)
from alsh.experiments.reports.tables import Table, Value, published


def report(record: dict[str, Any], out: Output) -> None:
    scores = Table.from_paper(
        "representer",
        "Held-out accuracy from 0 to 1, or mean absolute error for regression. Memory counts stored "
        "numbers, as the paper does. Pruned and distilled networks get as many numbers as the sketch "
        "may have, and the indices of a pruned network are not counted.",
        "The sketch's counters are refitted against the network, which the paper does not do; "
        "'no refit' is its Algorithm 1 alone. One run each; settings are chosen on validation rows, "
        "or by cross-validation in small sets, whose network then trains on those rows too. The "
        "standard error is the sketch's, from the number of held-out rows.",
    )
    scores.decimals = 4
    costs = Table.from_paper(
        "representer-costs",
        "FLOPs are counted as in the paper. The network's bytes are its float32 weights; the sketch's "
        "are its saved file. Latency is in PyTorch on one thread.",
    )
    done = {name: result for name, result in record["datasets"].items() if result}
    for name, result in record["datasets"].items():
        if result is None:
            for table in (scores, costs):
                table.add(
                    [name], dict.fromkeys(published()[table.name]["values"].get(name, ["sketch"]))
                )
            continue
        point, network = result["points"][0], result["network"]
        metric = "mean absolute error" if result["task"] == "regression" else "accuracy"
        scores.add(
            [name],
            {
                "score": metric,
                "network": network["score"],
                **point["scores"],
                "linear model": result["linear"]["score"],
                "standard error": point["deviation"] / result["test_rows"] ** 0.5,
            },
        )
        costs.add([name], _costs(point, network, result["seconds"]))
    out.table(scores)
    out.table(costs)
    if done:
        _draw(done, out)


def _costs(
    point: dict[str, Any], network: dict[str, Any], seconds: dict[str, Any]
) -> dict[str, Value]:
    metrics: dict[str, Value] = {"less memory (x)": network["size"] / point["size"]}
    for key, label in (("flops", "FLOPs"), ("bytes", "bytes")):
        metrics |= {f"network {label}": network[key], f"sketch {label}": point[key]}
    for size, times in seconds.items():
        metrics |= {
            f"{name}, batch {size} (microseconds)": 1e6 * median(t) for name, t in times.items()
        }
    return metrics


def _draw(results: dict[str, Any], out: Output) -> None:
    columns = 2 if len(results) % 2 == 0 else len(results)
    figure, axes = panels(len(results) // columns, columns)
    for panel, (name, result) in zip(axes, results.items(), strict=True):
        points = sorted(result["points"], key=lambda point: -point["budget"])
        reductions = [result["network"]["size"] / point["budget"] for point in points]
        for index, method in enumerate(list(points[0]["scores"])[1:], start=1):
            panel.semilogx(
                reductions,
                [point["scores"][method] for point in points],
                label=method,
                **style(index),
            )
        panel.axhline(
            result["network"]["score"], color="black", linestyle="--", linewidth=1, label="network"
        )
        panel.axhline(result["linear"]["score"], color="grey", linestyle=":", label="linear model")
        label = (
            "Mean absolute error (target's units)"
            if result["task"] == "regression"
            else "Accuracy (0 to 1)"
        )
        panel.set(xlabel="Less memory than the network (x)", ylabel=label, title=literal(name))
        plain_ticks(panel)
    legend_below(figure)
    out.figure("representer", figure, "Held-out score against memory")
