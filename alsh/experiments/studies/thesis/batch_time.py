"""Table 5.1: seconds per batch with every convolution replaced."""

from itertools import groupby
from typing import NotRequired, TypedDict

import numpy as np
from torch import Tensor, nn
from tqdm import tqdm

import alsh
from alsh.experiments.benchmark.timing import Seconds, core_count, interleaved, threads
from alsh.experiments.benchmark.trained import inputs_from
from alsh.experiments.harness.setup import StudySetup
from alsh.experiments.reports.output import Output, named, spread
from alsh.experiments.reports.tables import Table, listed, published
from alsh.experiments.studies.common.full_size import (
    Batches,
    Timed,
    Variants,
    batches_for,
    batches_note,
    conditions,
    full_size_task,
    models_note,
    study_settings,
    timed_model,
    timed_selector,
    timed_spec,
)
from alsh.experiments.training.schedule import method_name, rule_in_words, selector_from
from alsh.nn.selectors import L1, Selector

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
    by_model: NotRequired[dict[str, Batches]]


class Conditions(Settings, Timed):
    threads: int


class Trial(TypedDict):
    dataset: str
    model: str
    trial: int
    # `thesis` is Algorithm 6, whatever the rule. Records of 0.1.0 have only that and `dense`.
    seconds: Seconds
    kept: list[float]


class Record(TypedDict):
    settings: Conditions
    trials: list[Trial]


def measure(setup: StudySetup) -> Record:
    settings: Settings = study_settings(setup, "batch-time")
    rule = timed_selector(setup)
    selector = selector_from(rule)
    specs = {name: timed_spec(setup, "batch-time", name) for _, name in setup.cells()}
    trials: list[Trial] = []
    total = len(setup.cells()) * settings["trials"]
    with threads(core_count()), tqdm(total=total, unit="trial", disable=None) as bar:
        for dataset, name in setup.cells():
            task = full_size_task(setup, dataset, specs[name])
            dense = timed_model(specs[name], task.classes, setup.cfg.seed)
            count, size = batches_for(settings, name)
            inputs = inputs_from(task.test, size, count)
            variants = Variants(dense, inputs[0])
            control = variants.optimized(variants.converted(L1(keep=1.0)))
            for trial in range(settings["trials"]):
                seconds, kept = _trial(variants, control, selector, setup.cfg.seed + trial, inputs)
                trials.append(
                    Trial(dataset=dataset, model=name, trial=trial + 1, seconds=seconds, kept=kept)
                )
                bar.update()
            del dense, variants, control
    timed = conditions(list(specs.values()), rule)
    return {"settings": {**settings, **timed, "threads": core_count()}, "trials": trials}


def _trial(
    variants: Variants, control: nn.Module, selector: Selector, seed: int, inputs: list[Tensor]
) -> tuple[Seconds, list[float]]:
    """The seconds, and the share of each convolution's filters that ran."""
    hashed = variants.converted(selector, seed=seed)
    fast = variants.optimized(hashed)
    models = {"dense": variants.dense, "algorithm 4": hashed, "thesis": fast, "control": control}
    seconds = interleaved(models, [inputs[0][:2], *inputs])
    layers = [row for row in alsh.summary(fast, inputs[0][:8]).layers if row.is_convolution]
    return seconds, [round(row.kept / row.filters, 3) for row in layers]


def report(record: Record, out: Output) -> None:
    settings = record["settings"]
    method = method_name(settings.get("selector", {"name": "thesis"}))
    note = (
        f"Each trial converts with a new seed, and times "
        f"{batches_note(settings, (trial['model'] for trial in record['trials']))} (the thesis: 20 of 64), "
        f"{models_note(settings, settings['width'])}, on {settings['threads']} threads. Dense is "
        "channels-last PyTorch."
    )
    columns = (
        "The last four columns are three speed-ups over dense, and the percentage of filters kept. "
        "Algorithm 4 is the converted model as it is. Algorithm 6 runs through alsh.optimize on the "
        "torch back end, which also slices the batch and pools before it rectifies. 'all on' is the "
        "control: the same code with every filter on."
    )
    table = Table.from_paper("table-5.1", note, _published())
    if "selector" in settings:
        table.notes.insert(1, f"The rule is {rule_in_words(settings['selector'])}.")
    if "control" in record["trials"][0]["seconds"]:
        table.notes.insert(1, columns)
        table.show(_HEADINGS)
    else:
        table.notes.insert(1, "thesis is Algorithm 6, with gains that do not come from hashing.")
    table.decimals, table.published_as = 2, {"algorithm 4 (s)": "thesis (s)"}
    for cell, trials in groupby(record["trials"], lambda trial: (trial["dataset"], trial["model"])):
        rows = []
        for trial in trials:
            rows.append(_metrics(trial, method))
            table.add((*cell, trial["trial"]), {**rows[-1]})
        by_metric = {key: [row[key] for row in rows] for key in rows[0]}
        table.add((*cell, "mean"), {key: float(np.mean(v)) for key, v in by_metric.items()})
        table.add((*cell, "deviation"), {key: spread(v) for key, v in by_metric.items()})
    out.table(table, _finding(table, settings["weights"]))


def _finding(table: Table, weights: str) -> str:
    """On the first data set."""
    kinds = {
        "speed-up, algorithm 4 (x)": "with filters skipped (Algorithm 4)",
        "speed-up (x)": "with the active set shared too (Algorithm 6)",
        "speed-up, control (x)": "in that same code with every filter on",
    }
    dataset = next(iter(table.rows))[0]
    sentences = [f"The models have {weights} weights, and see {named(dataset)}."]
    for (data, model, trial), row in table.rows.items():
        if (data, trial) == (dataset, "mean"):
            gains = (f"{row[metric]:.2f}x {how}" for metric, how in kinds.items() if metric in row)
            sentences.append(
                f"Against the dense model's speed, {named(model)} has {listed(gains)}."
            )
    return " ".join(sentences)


def _metrics(trial: Trial, method: str) -> dict[str, float]:
    seconds = {name: float(np.mean(times)) for name, times in trial["seconds"].items()}
    metrics = {f"{method if name == 'thesis' else name} (s)": t for name, t in seconds.items()}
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
