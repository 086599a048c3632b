"""Deep replacement against the length of retraining, as printed and as the author coded it."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from itertools import islice, pairwise
from typing import Any, NotRequired, TypedDict

import numpy as np
import torch
from matplotlib.ticker import EngFormatter, NullFormatter
from scipy.stats import spearmanr
from torch import nn

from alsh._checks import check_choice, check_int
from alsh.conversion.convert import alsh_layers
from alsh.experiments.benchmark.trained import Score, score_model
from alsh.experiments.data.batches import Examples
from alsh.experiments.evaluation import BATCH_SIZE
from alsh.experiments.harness.setup import StudySetup
from alsh.experiments.reports.output import (
    COLOURS,
    Output,
    legend_below,
    method_style,
    named,
    panels,
)
from alsh.experiments.reports.tables import Table, Value, listed, published
from alsh.experiments.storage import remembered
from alsh.experiments.studies.common.replacement import control_job
from alsh.experiments.training.pipeline import TrainingJob
from alsh.experiments.training.runs import Run
from alsh.experiments.training.saved import load_model
from alsh.experiments.training.schedule import NoReplacement

_HASHED = ("thesis", "author-april", "author-march")
_METHODS = (*_HASHED, "random", "dense")
_MATCHED = "author-march"  # the method whose MACs the random set gets
_OVERLAP_BATCHES = 21
_LAYERS = 5  # AlexNet's convolutions
_THESIS_IMAGES = {"cifar10": 50_000, "cifar100": 50_000}  # in each of its epochs
_HEADINGS = {
    "seeds": "seeds",
    "accuracy (%)": "accuracy",
    "drop (points)": "drop",
    "accuracy at batch 1 (%)": "batch 1",
    "fewer MACs (x)": "MACs (x)",
    "overlap": "overlap",
}


class Cell(TypedDict):
    dataset: str
    epoch_images: int | None
    seeds: int
    methods: NotRequired[list[str]]


class Settings(TypedDict):
    methods: list[str]
    cells: list[Cell]
    single_images: int
    overrides: list[str]
    model: list[str]


class Measured(Score):
    overlap: list[float]  # by layer, from the input to the top


class Result(Measured):
    dataset: str
    method: str
    seed: int
    images: int  # seen in retraining; 0 for the dense model that every run starts from


class Record(TypedDict):
    settings: Settings
    size: int
    epochs: int
    test_images: dict[str, int]
    results: list[Result]


@dataclass
class _Retraining:
    """The runs of one seed at one length."""

    setup: StudySetup
    settings: Settings
    cell: Cell
    repeat: int

    @property
    def methods(self) -> list[str]:
        return self.cell.get("methods", self.settings["methods"])

    def job(self, selector: str, keep: Any = None) -> TrainingJob:
        bundled = {"data__root": None} if self.cell["dataset"] == "digits" else {}
        return self.setup.pipeline(
            [*self.settings["overrides"], *self.settings["model"]],
            model="alexnet",
            data=self.cell["dataset"],
            selector=selector.replace("-", "_"),
            seed=self.setup.cfg.seed + self.repeat,
            dense_seed=self.setup.cfg.seed,
            retrain__epoch_images=self.cell["epoch_images"],
            **bundled,
            **({} if keep is None else {"selector__keep": keep}),
        )

    def result(self, method: str) -> Result:
        if method == "random":
            job = control_job(self.job, self.result(_MATCHED), "random")
        else:
            job = self.job("thesis" if method == "dense" else method)
        if method == "dense":
            run = job.retrain(
                job.retraining_run("longer"), job.dense_model, NoReplacement(job.plan)
            )
        else:
            run = job.train_replacement()
        batch = job.retrain_recipe.batch_size
        epoch = min(len(job.task.train), self.cell["epoch_images"] or len(job.task.train))
        images = len(run.read_record()["epochs"]) * (epoch // batch * batch or epoch)
        return self._scored(job, run, method, images)

    def start(self) -> Result:
        job = self.job("thesis")
        return self._scored(job, job.train_baseline(), "dense", 0)

    def _scored(self, job: TrainingJob, run: Run, method: str, images: int) -> Result:
        single = self.settings["single_images"]
        scores: Measured = remembered(
            run.folder, ["retraining-length", single], partial(_measure, job, run, single)
        )
        dataset, seed = self.cell["dataset"], run.config["seed"]
        return {"dataset": dataset, "method": method, "seed": seed, "images": images, **scores}


def _measure(job: TrainingJob, run: Run, single_images: int) -> Measured:
    model = load_model(run.model_path)[0]
    scores = score_model(model, job.task.test, job.device, alone=job.task.test.head(single_images))
    return {**scores, "overlap": active_set_overlap(model, job.task.test)}


@torch.no_grad()
def active_set_overlap(model: nn.Module, examples: Examples) -> list[float]:
    """For each layer: the filters that two successive batches share, over those that either runs."""
    layers = alsh_layers(model).values()
    sets: list[list[set[int]]] = [[] for _ in layers]
    for x, _ in islice(examples.batches(BATCH_SIZE), _OVERLAP_BATCHES if layers else 0):
        model(x)
        for seen, layer in zip(sets, layers, strict=True):
            assert layer.active_mask is not None
            seen.append(set(layer.active_mask.any(0).nonzero()[:, 0].tolist()))
    shares = ([len(a & b) / len(a | b) if a | b else 1 for a, b in pairwise(seen)] for seen in sets)
    return [round(float(np.mean(share or [1])), 3) for share in shares]


def _retrainings(setup: StudySetup) -> list[_Retraining]:
    settings: Settings = setup.settings("retraining-length")
    check_int("studies.retraining_length.single_images", settings["single_images"], 1)
    found = []
    for cell in settings["cells"]:
        check_int("seeds in studies.retraining_length.cells", cell["seeds"], 1)
        for method in cell.get("methods", settings["methods"]):
            check_choice("studies.retraining_length.methods", method, _METHODS)
        if cell["dataset"] in setup.each("data", [cell["dataset"]]):
            found += [_Retraining(setup, settings, cell, repeat) for repeat in range(cell["seeds"])]
    if not found:
        raise ValueError("studies.retraining_length.cells has no cell for this data set")
    return found


def training_jobs(setup: StudySetup) -> list[TrainingJob]:
    """For the estimate of time. The controls' settings follow from these runs' results."""
    runs = _retrainings(setup)
    return [each.job(method) for each in runs for method in each.methods if method in _HASHED]


def measure(setup: StudySetup) -> Record:
    retrainings = _retrainings(setup)
    results, test_images = [], {}
    for each in retrainings:
        job = each.job("thesis")
        if each.cell["dataset"] not in test_images:
            test_images[each.cell["dataset"]] = len(job.task.test)
            results.append(each.start())
        results += map(each.result, each.methods)
    return {
        "settings": retrainings[0].settings,
        "size": job.spec.size,
        "epochs": job.plan.expected_epochs({"replacements": []}),
        "test_images": test_images,
        "results": results,
    }


def report(record: Record, out: Output) -> None:
    labels = ("dataset", "images", "method")
    title = "Deep replacement against the length of retraining"
    table = Table("retraining-length", title, labels, _notes(record))
    table.show(_HEADINGS)
    for (dataset, images, method), runs in _by_cell(record).items():
        table.add((dataset, images, method), _metrics(runs, _dense(record, dataset, images)))
    dataset = record["results"][0]["dataset"]
    longest = {r["method"]: r["images"] for r in record["results"] if r["dataset"] == dataset}
    lost = listed(
        f"{method} loses {table.span('drop (points)', dataset=dataset, images=images, method=method)}"
        f" points after {images:,} images"
        for method, images in longest.items()
        if method != "dense"
    )
    out.table(table, f"Against the dense model on {named(dataset)}, {lost}.")
    _draw_lengths(record, out)
    _draw_steadiness(record, out)


def _by_cell(record: Record) -> dict[tuple[str, int, str], list[Result]]:
    cells = defaultdict(list)
    for result in record["results"]:
        cells[result["dataset"], result["images"], result["method"]].append(result)
    return cells


def _dense(record: Record, dataset: str, images: int) -> list[Result]:
    """The dense runs of this length, or else of the longest one below it."""
    cells = _by_cell(record)
    return cells[max(k for k in cells if k[::2] == (dataset, "dense") and k[1] <= images)]


def _mean(runs: Sequence[Any], key: str) -> float:
    return float(np.mean([run[key] for run in runs]))


def _metrics(runs: list[Result], dense: list[Result]) -> dict[str, Value]:
    accuracies = [run["accuracy"] for run in runs]
    metrics: dict[str, Value] = {
        "seeds": len(runs),
        "accuracy (%)": _mean(runs, "accuracy"),
        "lowest accuracy (%)": min(accuracies),
        "highest accuracy (%)": max(accuracies),
        "drop (points)": _mean(dense, "accuracy") - _mean(runs, "accuracy"),
        "accuracy at batch 1 (%)": _mean(runs, "accuracy_alone"),
        "fewer MACs (x)": _mean(dense, "macs") / _mean(runs, "macs"),
    }
    if runs[0]["kept"]:
        metrics |= {
            "filters kept (%)": 100 * _mean(runs, "kept"),
            "overlap": _mean(runs, "overlap"),
        }
    by_layer = zip(*(np.mean([r[k] for r in runs], 0) for k in ("kept", "overlap")), strict=True)  # type: ignore[literal-required]
    for layer, (kept, overlap) in enumerate(by_layer, start=_LAYERS + 1 - len(runs[0]["kept"])):
        metrics |= {f"conv {layer} kept (%)": 100 * kept, f"conv {layer} overlap": overlap}
    return metrics


def _notes(record: Record) -> list[str]:
    settings = record["settings"]
    tests = " and ".join(map(str, dict.fromkeys(record["test_images"].values())))
    return [
        f"AlexNet at {record['size']} pixels, retrained on this many images in {record['epochs']} "
        f"epochs: {' '.join([*settings['overrides'], *settings['model']])}. Every run of a data set "
        "starts from the dense model in its row with 0 images.",
        f"Accuracy is the mean over seeds on {tests} test images at batch 64; at batch 1 it is on the "
        f"first {settings['single_images']} at most. Drop is in points below dense with the same "
        "extra training, or below the longest dense run where there is none as long.",
        "thesis is the rule as printed. author-march and author-april are the rules of the author's "
        "public code, at commits a36dd49 and 0810eae. random is one fixed set of filters, with at "
        "least the MACs of author-march for the same seed and length, hashing included.",
        "Overlap is the share of the filters run by either of two successive test batches that "
        "both run, as a mean over the layers. It is 1 for a set that never changes.",
    ]


def _draw_lengths(record: Record, out: Output) -> None:
    figure, axes = panels(1, len(record["test_images"]), width=5.4, height=3.8)
    for panel, dataset in zip(axes, record["test_images"], strict=True):
        for method in _METHODS:
            cells = _by_cell(record).items()
            runs = {k[1]: v for k, v in sorted(cells) if k[::2] == (dataset, method) and k[1]}
            drops = [[_drop(record, run) for run in seeds] for seeds in runs.values()]
            if drops:
                look = method_style(method, 6)
                panel.plot(list(runs), list(map(np.mean, drops)), label=method, **look)
                ends = list(map(min, drops)), list(map(max, drops))
                panel.vlines(list(runs), *ends, color=look["color"], alpha=0.6)
        if dataset in _THESIS_IMAGES:
            images, drop = _thesis_point(dataset)
            label = "the thesis's length and published drop"
            panel.plot(images, drop, "D", color=COLOURS[3], markersize=8, label=label)
            panel.axvline(images, color=COLOURS[3], linestyle=":", linewidth=1)
        panel.set(title=named(dataset), xscale="log", xlabel="Images seen in retraining")
        panel.xaxis.set_major_formatter(EngFormatter(sep=""))
        panel.xaxis.set_minor_formatter(NullFormatter())
    axes[0].set_ylabel("Points of accuracy below dense")
    legend_below(figure, 6)
    title = "Accuracy lost against the length of retraining (bars: the range over seeds)"
    out.figure("retraining-length", figure, title)


def _drop(record: Record, run: Result) -> float:
    return _mean(_dense(record, run["dataset"], run["images"]), "accuracy") - run["accuracy"]


def _thesis_point(dataset: str) -> tuple[int, float]:
    schedule = published()["table-5.2"]["values"][dataset]["alexnet"]
    epochs = (schedule["replacements"] - 1) * schedule["gap (epochs)"] + schedule["post-epochs"]
    drop = published()["table-5.4"]["values"][dataset]["alexnet"]["thesis"]["drop (points)"]
    return epochs * _THESIS_IMAGES[dataset], drop


def _draw_steadiness(record: Record, out: Output) -> None:
    """Within one data set and length, so that longer training is not taken for steadiness."""
    groups = defaultdict(list)
    for run in record["results"]:
        if run["kept"]:
            groups[run["dataset"], run["images"]].append(run)
    compared = {key: runs for key, runs in groups.items() if len(runs) > 1}
    if not compared:
        return
    figure, axes = panels(1, len(compared), width=3.0, height=3.2)
    correlations = []
    for panel, ((dataset, images), runs) in zip(axes, compared.items(), strict=True):
        for run in runs:
            look = method_style(run["method"], 7)
            panel.plot(np.mean(run["overlap"]), run["accuracy"], ls="", label=run["method"], **look)
        panel.set(xlabel="Overlap of successive active sets")
        panel.set_title(f"{named(dataset)}, {images:,} images", fontsize=10)
        points = [(np.mean(r["overlap"]), r["accuracy"]) for r in runs if r["method"] in _HASHED]
        if len(points) > 3 and np.ptp(np.array(points), 0).all():
            rank = spearmanr(points).statistic
            correlations.append(f"{rank:.2f} over {len(points)} runs of {images:,} images")
    axes[0].set_ylabel("Test accuracy (%)")
    legend_below(figure)
    finding = "Too few runs have one length for a correlation."
    if correlations:
        finding = (
            "Among the hashed runs, the rank correlation of accuracy with the overlap is "
            f"{', and '.join(correlations)}."
        )
    title = "Accuracy against the steadiness of the active set (a point for each run)"
    out.figure("retraining-steadiness", figure, title, finding)
