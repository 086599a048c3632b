"""Newton sketch against exact Newton on generated logistic regression problems."""

from functools import partial
from typing import Any, TypedDict

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional as F

from alsh.experiments.benchmark.timing import Seconds, interleaved, threads
from alsh.experiments.harness.setup import StudySetup
from alsh.experiments.reports.output import Output, legend_below, median, panels, plain_ticks, style
from alsh.experiments.reports.tables import Table
from alsh.hashing import make_projection, newton_sketch
from alsh.hashing.newton import logistic_hessian

PACKAGES = ("scikit-learn",)
_L2 = 1.0


class Settings(TypedDict):
    projections: list[str]
    rows: int
    features: int
    sketch_factor: int
    timed_features: list[int]
    rounds: int


class Descent(TypedDict):
    losses: list[float]
    converged: bool
    distance: float


class Timing(TypedDict):
    features: int
    seconds: Seconds


class Record(TypedDict):
    settings: Settings
    optimum: float
    runs: dict[str, Descent]
    timings: list[Timing]


def measure(setup: StudySetup) -> Record:
    from sklearn.linear_model import LogisticRegression

    settings: Settings = setup.settings("newton-sketch")
    seed = setup.cfg.seed
    rows, factor = settings["rows"], settings["sketch_factor"]
    x, y = _problem(rows, settings["features"], seed)
    reference = LogisticRegression(
        C=1 / _L2, fit_intercept=False, solver="newton-cholesky", tol=1e-12
    )
    best = torch.from_numpy(reference.fit(x.numpy(), y.numpy()).coef_[0])
    runs: dict[str, Descent] = {}
    for name in ["exact", *settings["projections"]]:
        sketch: Any = (
            {"sketch_size": None}
            if name == "exact"
            else {"sketch_size": factor * x.shape[1], "projection": name}
        )
        result = newton_sketch(x, y, l2=_L2, seed=seed, **sketch)
        distance = float((result.weights - best).norm() / best.norm())
        runs[name] = {"losses": result.losses, "converged": result.converged, "distance": distance}
    timings: list[Timing] = []
    for features in settings["timed_features"]:
        data = _problem(rows, features, seed)[0].float()
        candidates = {"exact": partial(logistic_hessian, data)} | {
            name: partial(
                logistic_hessian, data, sketch=make_projection(name, rows, factor * features, seed)
            )
            for name in settings["projections"]
        }
        with threads(1):
            seconds = interleaved(candidates, torch.zeros(settings["rounds"] + 1, features))
        timings.append({"features": features, "seconds": seconds})
    optimum = float(F.softplus(-y * (x @ best)).sum() + _L2 / 2 * best @ best)
    return {"settings": settings, "optimum": optimum, "runs": runs, "timings": timings}


def _problem(rows: int, features: int, seed: int) -> tuple[Tensor, Tensor]:
    """Gaussian rows whose features share a common part, and labels from a logistic model."""
    draw = partial(torch.randn, generator=torch.Generator().manual_seed(seed), dtype=torch.float64)
    x = draw(rows, features) + draw(rows, 1)
    chance = torch.sigmoid(x @ draw(features) / features**0.5)
    return x, torch.where(torch.special.ndtr(draw(rows)) < chance, 1.0, -1.0).double()


def report(record: Record, out: Output) -> None:
    note = (
        "Generated data with {rows} rows; convergence is at {features} features, and a sketch has "
        "{sketch_factor} rows per feature. Hessian times are in float32 on one thread, without "
        "drawing the sketch. Morvan et al. publish this as plots, with no values."
    ).format(**record["settings"])
    table = Table("newton-sketch", "Newton sketch for logistic regression", ["method"], [note])
    timed = record["settings"]["timed_features"]
    table.headings = {f"Hessian, {n} features (ms)": f"{n} (ms)" for n in timed}
    table.headings["relative distance to scikit-learn's optimum"] = "distance"
    table.notes.append(
        "The distance is relative, to scikit-learn's optimum. Times are of one Hessian, by its features."
    )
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
    hessians = {name: median(seconds) for name, seconds in record["timings"][-1]["seconds"].items()}
    finding = f"Exact Newton takes {table.span('steps', method='exact')} steps."
    if sketches := [name for name in hessians if name != "exact"]:
        best = min(sketches, key=hessians.__getitem__)
        finding += (
            f" The quickest sketch, {best}, takes {table.span('steps', method=best)}, and at "
            f"{features[-1]} features its Hessian costs {hessians[best] / hessians['exact']:.2f} "
            "times the exact one's time."
        )
    out.table(table, finding)
    legend_below(figure)
    out.figure("newton-sketch", figure, "Newton sketch against exact Newton, on generated data")
