"""Table 5.1: seconds per batch with every convolution on the `thesis` selector."""

from itertools import groupby
from typing import TypedDict

import numpy as np
from tqdm import tqdm

import alsh
from alsh.experiments.config import plain
from alsh.experiments.harness.full_size import full_size_model, full_size_task, weights_note
from alsh.experiments.harness.output import Output, spread
from alsh.experiments.harness.setup import StudySetup
from alsh.experiments.harness.tables import Table
from alsh.experiments.harness.timing import Seconds, core_count, interleaved, threads
from alsh.experiments.harness.trained import inputs_from
from alsh.experiments.training.schedule import selector_from

OUTPUTS = ("table-5.1",)


class Settings(TypedDict):
    trials: int
    batches: int
    batch_size: int
    width: float


class Conditions(Settings):
    threads: int
    weights: str


class Trial(TypedDict):
    dataset: str
    model: str
    trial: int
    seconds: Seconds
    kept: list[float]


class Record(TypedDict):
    settings: Conditions
    trials: list[Trial]


def measure(setup: StudySetup) -> Record:
    settings: Settings = setup.settings("batch-time")
    selector = selector_from(plain(setup.compose(selector="thesis").selector))
    trials: list[Trial] = []
    total = len(setup.cells()) * settings["trials"]
    with threads(core_count()), tqdm(total=total, unit="trial", disable=None) as bar:
        for dataset, name in setup.cells():
            task = full_size_task(setup, dataset)
            dense = full_size_model(setup, name, task.classes, settings["width"])
            inputs = inputs_from(task.test, settings["batch_size"], settings["batches"])
            for trial in range(settings["trials"]):
                converted = alsh.convert(dense, selector, seed=setup.cfg.seed + trial)
                fast = alsh.optimize(converted, inputs[0][:1], "torch")
                seconds = interleaved({"dense": dense, "thesis": fast}, [inputs[0][:2], *inputs])
                layers = [
                    row for row in alsh.summary(fast, inputs[0][:8]).layers if row.is_convolution
                ]
                kept = [round(row.kept / row.filters, 3) for row in layers]
                trials.append(
                    Trial(dataset=dataset, model=name, trial=trial + 1, seconds=seconds, kept=kept)
                )
                bar.update()
    return {
        "settings": {**settings, "threads": core_count(), "weights": weights_note(setup)},
        "trials": trials,
    }


def report(record: Record, out: Output) -> None:
    note = (
        "Each trial draws new hyperplanes and times {batches} batches of {batch_size} images (the "
        "thesis: 20 of 64), at 224 pixels and width {width}, with {weights} weights, on {threads} "
        "threads. Dense is channels-last PyTorch; thesis is Algorithm 6 on the torch back end."
    )
    table = Table.from_paper("table-5.1", note.format(**record["settings"]))
    for cell, trials in groupby(record["trials"], lambda trial: (trial["dataset"], trial["model"])):
        rows = []
        for trial in trials:
            dense, thesis = (float(np.mean(trial["seconds"][key])) for key in ("dense", "thesis"))
            rows.append(
                {
                    "dense (s)": dense,
                    "thesis (s)": thesis,
                    "speed-up (x)": dense / thesis,
                    "filters kept (%)": 100 * float(np.mean(trial["kept"])),
                }
            )
            table.add((*cell, trial["trial"]), {**rows[-1]})
        columns = {key: [row[key] for row in rows] for key in rows[0]}
        table.add((*cell, "mean"), {key: float(np.mean(values)) for key, values in columns.items()})
        table.add((*cell, "deviation"), {key: spread(values) for key, values in columns.items()})
    gains = table.spans("speed-up (x)", "model", trial="mean")
    out.table(table, f"Speed-up with {record['settings']['weights']} weights (x): {gains}.")
