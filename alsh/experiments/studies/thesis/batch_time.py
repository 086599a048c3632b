"""Table 5.1: seconds per batch with every convolution on the `thesis` selector."""

from itertools import groupby
from typing import TypedDict

import numpy as np
from tqdm import tqdm

import alsh
from alsh.experiments.benchmark.timing import Seconds, core_count, interleaved, threads
from alsh.experiments.benchmark.trained import inputs_from
from alsh.experiments.harness.setup import StudySetup
from alsh.experiments.reports.output import Output, named, spread
from alsh.experiments.reports.tables import Table, published
from alsh.experiments.settings import plain
from alsh.experiments.studies.common.full_size import full_size_model, full_size_task, weights_note
from alsh.experiments.training.schedule import selector_from

OUTPUTS = ("table-5.1",)
_HEADINGS = {
    "dense (s)": "dense (s)",
    "algorithm 4 (s)": "Alg. 4 (s)",
    "speed-up, algorithm 4 (x)": "Alg. 4",
    "speed-up (x)": "Alg. 6",
    "speed-up, control (x)": "all on",
    "filters kept (%)": "kept",
}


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
    seconds: Seconds  # `thesis` is Algorithm 6; records of 0.1.0 have only that and `dense`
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
            control = alsh.optimize(alsh.convert(dense, "l1", keep=1.0), inputs[0][:1], "torch")
            for trial in range(settings["trials"]):
                converted = alsh.convert(dense, selector, seed=setup.cfg.seed + trial)
                fast = alsh.optimize(converted, inputs[0][:1], "torch")
                models = {"dense": dense, "algorithm 4": converted, "thesis": fast}
                seconds = interleaved({**models, "control": control}, [inputs[0][:2], *inputs])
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
        "threads. Dense is channels-last PyTorch."
    )
    columns = (
        "The last four columns are three speed-ups over dense, and the percentage of filters kept. "
        "Algorithm 4 is the converted model as it is. Algorithm 6 runs through alsh.optimize on the "
        "torch back end, which also slices the batch and pools before it rectifies. 'all on' is the "
        "control: the same code with every filter on."
    )
    table = Table.from_paper("table-5.1", note.format(**record["settings"]), _published())
    if "control" in record["trials"][0]["seconds"]:
        table.notes.insert(1, columns)
        table.show(_HEADINGS)
    else:
        table.notes.insert(1, "thesis is Algorithm 6, with gains that do not come from hashing.")
    table.decimals, table.published_as = 2, {"algorithm 4 (s)": "thesis (s)"}
    for cell, trials in groupby(record["trials"], lambda trial: (trial["dataset"], trial["model"])):
        rows = []
        for trial in trials:
            rows.append(_metrics(trial))
            table.add((*cell, trial["trial"]), {**rows[-1]})
        by_metric = {key: [row[key] for row in rows] for key in rows[0]}
        table.add((*cell, "mean"), {key: float(np.mean(v)) for key, v in by_metric.items()})
        table.add((*cell, "deviation"), {key: spread(v) for key, v in by_metric.items()})
    kinds = {
        "Algorithm 4": "speed-up, algorithm 4 (x)",
        "Algorithm 6": "speed-up (x)",
        "The same code with every filter on": "speed-up, control (x)",
    }
    gains = {name: table.spans(metric, "model", trial="mean") for name, metric in kinds.items()}
    found = " ".join(f"{name} gives {gain}." for name, gain in gains.items() if gain)
    weights = record["settings"]["weights"]
    out.table(table, f"These are speed-ups over dense, with {weights} weights. {found}")


def _metrics(trial: Trial) -> dict[str, float]:
    seconds = {name: float(np.mean(times)) for name, times in trial["seconds"].items()}
    metrics = {f"{name} (s)": time for name, time in seconds.items()}
    metrics["speed-up (x)"] = seconds["dense"] / seconds["thesis"]
    if "control" in seconds:
        metrics["speed-up, algorithm 4 (x)"] = seconds["dense"] / seconds["algorithm 4"]
        metrics["speed-up, control (x)"] = seconds["dense"] / seconds["control"]
        metrics["algorithm 6 over the control (x)"] = seconds["control"] / seconds["thesis"]
    return metrics | {"filters kept (%)": 100 * float(np.mean(trial["kept"]))}


def _published() -> str:
    """For profiles whose rows have no published values beside them, too."""
    means = {
        m: trials["mean"] for m, trials in published()["table-5.1"]["values"]["cifar10"].items()
    }
    gains = (f"{named(m)} {t['dense (s)'] / t['thesis (s)']:.2f}" for m, t in means.items())
    return f"Published speed-ups on CIFAR-10: {'; '.join(gains)}."
