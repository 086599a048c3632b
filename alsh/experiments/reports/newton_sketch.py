"""Newton sketch's convergence and Hessian time."""

from typing import Any

import numpy as np

from alsh.experiments.reports.output import Output, legend_below, median, panels, plain_ticks, style
from alsh.experiments.reports.tables import Table


def report(record: dict[str, Any], out: Output) -> None:
    note = (
        "Generated data with {rows} rows; convergence is at {features} features, and a sketch has "
        "{sketch_factor} rows per feature. Hessian times are in float32 on one thread, without "
        "drawing the sketch. Morvan et al. publish this as plots, with no values."
    ).format(**record["settings"])
    table = Table("newton-sketch", "Newton sketch for logistic regression", ["method"], [note])
    figure, (convergence, timing) = panels(1, 2)
    features = [case["features"] for case in record["timings"]]
    for index, (name, run) in enumerate(record["runs"].items()):
        times = [1e3 * median(case["seconds"][name]) for case in record["timings"]]
        table.add(
            [name],
            {
                "steps": len(run["losses"]) - 1,
                "converged": "yes" if run["converged"] else "no",
                "relative distance to scikit-learn's optimum": run["distance"],
                **{
                    f"Hessian, {n} features (ms)": time
                    for n, time in zip(features, times, strict=True)
                },
            },
        )
        gaps = np.maximum(np.array(run["losses"]) - record["optimum"], 1e-10)
        convergence.semilogy(gaps, label=name, **style(index))
        timing.loglog(features, times, **style(index))
    convergence.set(xlabel="Step", ylabel="Loss above the optimum (nats, floor 1e-10)")
    timing.set(xlabel="Features", ylabel="Time for one Hessian (ms)")
    plain_ticks(timing, features)
    out.table(table)
    legend_below(figure)
    out.figure("newton-sketch", figure, "Newton sketch against exact Newton, on generated data")
