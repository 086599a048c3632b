"""Whole 224-pixel models with every convolution on `vote`, against dense channels-last PyTorch."""

import copy
from collections.abc import Callable
from functools import partial
from typing import TypedDict

from torch import nn
from tqdm import tqdm

import alsh
from alsh.experiments.config import plain
from alsh.experiments.harness.full_size import full_size_model, full_size_task, weights_note
from alsh.experiments.harness.output import Output, median, speed_up
from alsh.experiments.harness.setup import StudySetup
from alsh.experiments.harness.tables import Table
from alsh.experiments.harness.timing import (
    MEMORY_NOTE,
    Seconds,
    core_count,
    first_call,
    interleaved,
    threads,
    with_memory,
)
from alsh.experiments.harness.trained import BACKENDS, inputs_from
from alsh.experiments.training.schedule import selector_from


class Settings(TypedDict):
    models: list[str]
    width: float
    threads: list[int]
    rounds: list[list[int]]
    repeats: dict[str, int]


class Conditions(Settings):
    keep: float
    weights: str


class Case(TypedDict):
    model: str
    batch: int
    threads: int
    seconds: Seconds
    peak_mb: dict[str, float | None]
    kept: float


class Record(TypedDict):
    settings: Conditions
    cases: list[Case]


def measure(setup: StudySetup) -> Record:
    settings: Settings = setup.settings("bench")
    selector = plain(setup.compose(selector="vote").selector)
    task = full_size_task(setup)
    cases: list[Case] = []
    for name in setup.each("model", settings["models"]):
        dense = full_size_model(setup, name, 1000, settings["width"])
        converted = alsh.convert(dense, selector_from(selector), seed=setup.cfg.seed)
        example = next(task.test.batches(1))[0]
        builders: dict[str, Callable[[], nn.Module]] = {"pytorch": partial(copy.deepcopy, dense)}
        builders["dense/torch"] = partial(alsh.optimize, dense, example, "torch")
        builders |= {f"vote/{b}": partial(alsh.optimize, converted, example, b) for b in BACKENDS}
        built = {method: with_memory(build) for method, build in builders.items()}
        models = {method: model for method, (model, _, _) in built.items()}
        layers = [
            row for row in alsh.summary(models["vote/torch"], example).layers if row.is_convolution
        ]
        kept = sum(row.kept for row in layers) / sum(row.filters for row in layers)
        for size, rounds in tqdm(settings["rounds"], name, unit="batch size", disable=None):
            inputs = inputs_from(task.test, size, rounds * settings["repeats"].get(name, 1) + 1)
            for count in sorted({min(count, core_count()) for count in settings["threads"]}):
                with threads(count):
                    peaks = {
                        method: first_call(model, inputs[0], built[method][1])[1]
                        for method, model in models.items()
                    }
                    seconds = interleaved(models, inputs[1:], warm_up=0)
                cases.append(
                    Case(
                        model=name,
                        batch=size,
                        threads=count,
                        seconds=seconds,
                        peak_mb=peaks,
                        kept=kept,
                    )
                )
    return {
        "settings": {**settings, "keep": selector["keep"], "weights": weights_note(setup)},
        "cases": cases,
    }


def report(record: Record, out: Output) -> None:
    note = (
        "Whole model, fp32, 224 pixels, width {width}, {weights} weights, every convolution on "
        "vote with keep {keep}, selection included, different images on each call. Speed-ups are "
        "medians of interleaved ratios. This measures time only; Table 5.4 has accuracy. "
        "dense/torch is alsh.optimize with nothing pruned: what is gained without selection."
    )
    labels = ("model", "batch", "threads", "method")
    notes = [note.format(**record["settings"]), MEMORY_NOTE]
    table = Table("bench", "Speed against dense channels-last PyTorch", labels, notes)
    table.show(
        {
            "time (ms)": "ms",
            "speed-up (x)": "speed-up (x)",
            "filters kept (%)": "kept (%)",
            "peak memory (MB)": "peak (MB)",
        }
    )
    for case in record["cases"]:
        for method, seconds in case["seconds"].items():
            table.add(
                (case["model"], case["batch"], case["threads"], method),
                {
                    "time (ms)": 1e3 * median(seconds),
                    "speed-up (x)": speed_up(case["seconds"]["pytorch"], seconds),
                    "filters kept (%)": 100 * case["kept"] if method.startswith("vote") else 100.0,
                    "peak memory (MB)": case["peak_mb"][method],
                    "rounds": len(seconds),
                },
            )
    gains = table.spans("speed-up (x)", "method", ["pytorch"])
    out.table(table, f"Speed-up with {record['settings']['weights']} weights (x): {gains}.")
