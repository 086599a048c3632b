"""The Representer Sketch paper's Table 1 and Figure 2, scoring each sketch on held-out rows."""

import hashlib
import tempfile
from functools import partial
from importlib.util import find_spec
from pathlib import Path
from typing import Any, NotRequired, Required, TypedDict

import numpy as np
import torch
from torch import nn
from tqdm import tqdm

from alsh.experiments.benchmark.peers import Peers, onnx_session
from alsh.experiments.benchmark.timing import Seconds, interleaved, threads
from alsh.experiments.data.images import held_out
from alsh.experiments.data.tabular import Rows, TabularSet, load_tabular
from alsh.experiments.errors import UserError
from alsh.experiments.harness.setup import StudySetup
from alsh.experiments.reports.output import (
    Output,
    legend_below,
    literal,
    median,
    panels,
    plain_ticks,
    speed_up,
    style,
)
from alsh.experiments.reports.tables import Table, Value, published
from alsh.experiments.studies.common.small_models import parameter_count
from alsh.experiments.studies.sketch.tabular_models import Problem
from alsh.sketch import KernelModel, RepresenterSketch, fit_kernel_model, sketch_kernel_model

PACKAGES = ("onnxruntime",)
_FROM_NUMPY, _IN_ONNX = "sketch from NumPy", "network in ONNX Runtime"


class Candidate(TypedDict):
    kernel: dict[str, Any]  # fit_kernel_model's arguments
    columns: int


class DataSpec(TypedDict, total=False):
    task: Required[str]
    hidden: Required[list[int]]
    reduction: Required[float]
    label: str | int | None
    ignore: list[str | int]
    path: str | None  # the user's own file, or
    test_path: str | None
    files: list[str]  # names to look for in the data folder, or
    test_files: list[str]
    sklearn: str  # a set that scikit-learn ships


class Settings(TypedDict):
    datasets: list[str]
    steps: int
    other_reductions: list[float]
    candidates: list[Candidate]
    own: DataSpec
    known: dict[str, DataSpec]


class Costs(TypedDict):
    size: int
    flops: float
    bytes: int
    bits: int
    projection: list[int]  # shapes
    counters: list[int]


class Point(Costs):
    budget: int
    scores: dict[str, float]
    deviation: float


class Result(TypedDict):
    task: str
    test_rows: int
    network: dict[str, float]
    linear: dict[str, float]
    points: list[Point]
    seconds: NotRequired[dict[str, Seconds]]  # by batch size


class Record(TypedDict):
    settings: dict[str, int]
    datasets: dict[str, Result | None]


def measure(setup: StudySetup) -> Record:
    settings: Settings = setup.settings("representer")
    results: dict[str, Result | None] = {}
    for name in tqdm(["own"] if settings["own"]["path"] else settings["datasets"], disable=None):
        spec = settings["own"] if name == "own" else settings["known"].get(name)
        if spec is None:
            raise UserError(
                f"unknown data set {name!r}; choose from {', '.join(settings['known'])}"
            )
        data = _load(setup, name, spec)
        if data is None:
            print(f"Not run: {name}. Put {' or '.join(spec['files'])} in the data folder.")
            results[name] = None
            continue
        problem = Problem.from_data(data, settings["steps"], setup.cfg.seed)
        digest = hashlib.sha256(
            b"".join(t.numpy().tobytes() for t in (*problem.train, *problem.test))
        ).hexdigest()
        shared = {
            k: v for k, v in settings.items() if k in ("steps", "candidates", "other_reductions")
        }
        key = ["representer", digest, problem.task, spec["hidden"], spec["reduction"], shared]
        result = setup.remembered(key, partial(_compare, problem, spec, settings))
        results[Path(str(spec["path"])).name if name == "own" else name] = result | {
            "seconds": _latency(problem, spec, result)
        }
    return {"settings": {"steps": settings["steps"]}, "datasets": results}


def _load(setup: StudySetup, name: str, spec: DataSpec) -> TabularSet | None:
    if name == "own":
        test = Path(spec["test_path"]) if spec["test_path"] else None
        return load_tabular(
            Path(str(spec["path"])), test, spec["task"], spec["label"], spec.get("ignore", [])
        )
    if "sklearn" in spec:
        import sklearn.datasets

        x, y = getattr(sklearn.datasets, f"load_{spec['sklearn']}")(return_X_y=True)
        names = [str(label) for label in np.unique(y)] if spec["task"] == "classification" else None
        rows = Rows(x.astype(np.float32), y.astype(np.int64 if names else np.float32))
        train, held = held_out(y if names else np.zeros(len(y), np.int64))
        return TabularSet("scikit-learn", rows[train], rows[held], names, [])
    path = setup.data_file(*spec["files"])
    test = setup.data_file(*spec.get("test_files", []))
    return None if path is None else load_tabular(path, test, spec["task"], spec.get("label"))


def _compare(problem: Problem, spec: DataSpec, settings: Settings) -> Result:
    teacher, x = problem.teacher(spec["hidden"]), problem.train[0]
    size, test = parameter_count(teacher), partial(problem.score, rows=problem.test)
    kernels = [
        (
            fit_kernel_model(
                teacher, x, problem.task, steps=problem.steps, seed=problem.seed, **c["kernel"]
            ),
            c["columns"],
        )
        for c in settings["candidates"]
    ]

    def closest(budget: int, refit_steps: int) -> tuple[RepresenterSketch, KernelModel] | None:
        build = partial(sketch_kernel_model, refit_steps=refit_steps, seed=problem.seed)
        tried = []
        for kernel, columns in kernels:
            room = budget - kernel.projection.numel() - len(kernel.offset)
            if (rows := room // (columns * problem.outputs)) > 0:
                sketch = build(kernel, teacher, x, problem.task, rows=rows, columns=columns)
                tried.append((sketch, kernel))
        return min(tried, key=lambda pair: problem.imitation_cost(pair[0], teacher), default=None)

    points: list[Point] = []
    linear = problem.linear()
    for reduction in [spec["reduction"], *settings["other_reductions"]]:
        budget = int(size / reduction)
        refitted, unrefitted = closest(budget, problem.steps), closest(budget, 0)
        if refitted is None or unrefitted is None:
            if points:
                continue
            raise UserError(f"{budget} numbers are too few for a sketch; lower the reduction")
        best, kernel = refitted
        models: dict[str, nn.Module] = {
            "kernel model": kernel,
            "sketch": best,
            "sketch, no refit": unrefitted[0],
            "one-time pruning": problem.pruned(teacher, budget, 1),
            "iterative pruning": problem.pruned(teacher, budget, 5),
            "distilled network": problem.distilled(teacher, budget),
        }
        points.append(
            {
                "budget": budget,
                "scores": {name: test(m) for name, m in models.items()},
                "deviation": float(problem.row_scores(best, problem.test).std(correction=0)),
                **_costs(best),
            }
        )
    network = {"score": test(teacher), "size": size, "bytes": 4 * size}
    network["flops"] = sum(p.numel() for p in teacher.parameters() if p.dim() == 2)
    return {
        "task": problem.task,
        "test_rows": len(problem.test[1]),
        "network": network,
        "linear": {"score": test(linear), "size": parameter_count(linear)},
        "points": points,
    }


def _costs(sketch: RepresenterSketch) -> Costs:
    with tempfile.TemporaryDirectory() as folder:
        sketch.save(Path(folder) / "sketch.pt")
        on_disk = (Path(folder) / "sketch.pt").stat().st_size
    return {
        "size": sketch.size,
        "flops": sketch.flops,
        "bytes": on_disk,
        "bits": sketch.family.bits,
        "projection": list(sketch.projection.shape),
        "counters": list(sketch.counters.shape),
    }


def _latency(problem: Problem, spec: DataSpec, result: Result) -> dict[str, Seconds]:
    """Time depends on shapes alone, so stand-ins of the scored models' shapes are timed."""
    point = result["points"][0]
    sketch = RepresenterSketch(
        torch.randn(point["projection"]),
        torch.randn(point["counters"]),
        task=problem.task,
        bits=point["bits"],
        width=2.0,
        seed=problem.seed,
    )
    network, x = problem.network(spec["hidden"]), problem.train[0]
    seconds = {}
    for size in (1, 256):
        rows = x[torch.arange(22 * size) % len(x)].split(size)
        answer, exported = sketch.for_numpy(), _in_onnx_runtime(network, rows[0])
        models: dict[str, Any] = {
            "network": lambda both: network(both[0]),
            "sketch": lambda both: sketch(both[0]),
            _FROM_NUMPY: lambda both, answer=answer: answer(both[1]),
        }
        if exported:
            models[_IN_ONNX] = lambda both, run=exported.run: run(None, {"x": both[1]})
        with threads(1):
            inputs = [(some, some.numpy()) for some in rows]
            seconds[str(size)] = interleaved(models, inputs, repeat_for=0.001)
    return seconds


def _in_onnx_runtime(network: nn.Module, example: torch.Tensor) -> Any:
    if not (find_spec("onnxruntime") and find_spec("onnxscript")):
        return None
    peers = Peers(network)  # its folder holds the export until the session has read it
    return onnx_session(peers.onnx_file(example), 1)


def report(record: Record, out: Output) -> None:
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
    scores.show(
        {
            "score": "score",
            "network": "network",
            "kernel model": "kernel model",
            "sketch": "sketch",
            "linear model": "linear",
        }
    )
    costs = Table.from_paper(
        "representer-costs",
        "FLOPs are counted as in the paper. The network's bytes are its float32 weights; the sketch's "
        "are its saved file. Latency is on one thread, for stand-ins of the scored models' shapes, "
        "in PyTorch unless stated.",
    )
    costs.show(
        {
            "less memory (x)": "less memory (x)",
            "network FLOPs": "network FLOPs",
            "sketch FLOPs": "sketch FLOPs",
            "network bytes": "network bytes",
            "sketch bytes": "sketch bytes",
        }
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
        costs.add([name], _cost_row(point, network, result["seconds"]))
    out.table(scores, " ".join(_finding(name, result) for name, result in done.items()))
    savings = (
        f"On {name} the sketch has {costs.span('less memory (x)', dataset=name)} times less memory, "
        f"and a row takes it {costs.span('sketch, batch 1 (microseconds)', dataset=name)} "
        f"microseconds against the network's {costs.span('network, batch 1 (microseconds)', dataset=name)}."
        for name in list(done)[:1]
    )
    out.table(costs, "".join(savings))
    if done:
        _draw(done, out)


def _finding(name: str, result: Result) -> str:
    ours, theirs = result["points"][0]["scores"]["sketch"], result["network"]["score"]
    if result["task"] == "regression":
        return (
            f"On {name} the sketch errs by {ours:.3g} on average, and the network by {theirs:.3g}."
        )
    return f"On {name} the sketch is {ours:.1%} accurate, and the network {theirs:.1%}."


def _cost_row(
    point: Point, network: dict[str, float], seconds: dict[str, Seconds]
) -> dict[str, Value]:
    metrics: dict[str, Value] = {"less memory (x)": network["size"] / point["size"]}
    metrics |= {"network FLOPs": network["flops"], "sketch FLOPs": point["flops"]}
    metrics |= {"network bytes": network["bytes"], "sketch bytes": point["bytes"]}
    for size, times in seconds.items():
        if _IN_ONNX in times:
            metrics[f"over ONNX Runtime, batch {size} (x)"] = speed_up(
                times[_IN_ONNX], times[_FROM_NUMPY]
            )
        metrics |= {
            f"{name}, batch {size} (microseconds)": 1e6 * median(t) for name, t in times.items()
        }
    return metrics


def _draw(results: dict[str, Result], out: Output) -> None:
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
