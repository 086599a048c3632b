"""Deep replacement against the length of retraining, as printed and as the author coded it."""

from collections.abc import Iterator, Sequence
from typing import Any, NotRequired, TypedDict

import numpy as np
from matplotlib.ticker import EngFormatter, NullFormatter
from scipy.stats import spearmanr

from alsh._base.checks import check_choice, check_int
from alsh._base.moved import old_names
from alsh.experiments.harness import cell as harness
from alsh.experiments.harness.cells import CellRunner, Known
from alsh.experiments.harness.setup import StudySetup
from alsh.experiments.reports.cells import (
    DENSE,
    LONGER,
    Measured,
    Record,
    Result,
    grouped,
    mean,
    over_seeds,
)
from alsh.experiments.reports.output import (
    COLOURS,
    Output,
    legend_below,
    method_style,
    named,
    panels,
)
from alsh.experiments.reports.tables import Table, Value, counted, listed, published
from alsh.experiments.training.pipeline import TrainingJob

_HASHED = ("thesis", "author-april", "author-march")
_METHODS = (*_HASHED, "random", DENSE)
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


def _cells(setup: StudySetup, known: Known) -> Iterator[harness.Cell]:
    settings: Settings = setup.settings("retraining-length")
    check_int("studies.retraining_length.single_images", settings["single_images"], 1)
    measures = harness.Measures(single_images=settings["single_images"], overlap=True)

    def cell(length: Cell, option: str, repeat: int = 0) -> harness.Cell:
        fixed: dict[str, Any] = {"model": "alexnet", "data": length["dataset"]}
        fixed |= {"seed": setup.cfg.seed + repeat, "dense_seed": setup.cfg.seed}
        fixed |= {"retrain__epoch_images": length["epoch_images"]}
        fixed |= {"data__root": None} if length["dataset"] == "digits" else {}
        return harness.Cell.of(
            setup,
            option,
            [*settings["overrides"], *settings["model"]],
            fixed,
            schedule="" if option == DENSE else str(length["epoch_images"] or "all"),
            measures=measures,
            matches=cell(length, "author_march", repeat) if option == "random" else None,
        )

    lengths = [c for c in settings["cells"] if c["dataset"] in setup.each("data", [c["dataset"]])]
    if not lengths:
        raise ValueError("studies.retraining_length.cells has no cell for this data set")
    yield from (cell(length, DENSE) for length in {c["dataset"]: c for c in lengths}.values())
    for length in lengths:
        check_int("seeds in studies.retraining_length.cells", length["seeds"], 1)
        for repeat in range(length["seeds"]):
            for method in length.get("methods", settings["methods"]):
                check_choice("studies.retraining_length.methods", method, _METHODS)
                yield cell(length, LONGER if method == DENSE else method.replace("-", "_"), repeat)


def training_jobs(setup: StudySetup) -> list[TrainingJob]:
    return CellRunner(setup, "retraining-length", _cells).lacking_jobs()


def measure(setup: StudySetup) -> Record:
    return CellRunner(setup, "retraining-length", _cells).run()


def runs_of(record: Any) -> list[Result]:
    """The cells of a record of either version."""
    if "runs" in record:
        return record["runs"]
    starts = {old["dataset"]: old for old in record["results"] if not old["images"]}
    overrides = [*record["settings"]["overrides"], *record["settings"]["model"]]
    runs: list[Any] = []
    for old in record["results"]:
        dataset, images = old["dataset"], old["images"]
        lengths = [c["epoch_images"] for c in record["settings"]["cells"]]
        length = images // record["epochs"] if images // record["epochs"] in lengths else "all"
        runs.append(
            {key: old[key] for key in ("dataset", "seed", "images")}
            | {
                "model": "alexnet",
                "method": LONGER if old["method"] == DENSE and images else old["method"],
                "schedule": str(length) if images else "",
                "context": record.get("context"),
                "overrides": [f"model.size={record['size']}", *overrides],
                "epochs": record["epochs"],
                "test_images": record["test_images"][dataset],
                "single_images": min(
                    record["test_images"][dataset], record["settings"]["single_images"]
                ),
                "start": {key: starts[dataset][key] for key in ("accuracy", "macs")},
                "test": {key: old[key] for key in Measured.__annotations__ if key in old},
            }
        )
    return runs


def report(record: Record, out: Output) -> None:
    # Here a dense row's images say whether it was trained further.
    runs: list[Result] = [
        {**run, "method": DENSE} if run["method"] == LONGER else run for run in runs_of(record)
    ]
    runs.sort(key=lambda run: (run["dataset"], run["images"], _METHODS.index(run["method"])))
    labels = ("dataset", "images", "method")
    title = "Deep replacement against the length of retraining"
    table = Table("retraining-length", title, labels, _notes(runs))
    table.show(_HEADINGS)
    runs = [_against_longer_dense(run, runs) for run in runs]
    for key, seeds in grouped(runs, *labels).items():
        table.add(key, _metrics(seeds))
    dataset = runs[0]["dataset"]
    longest = {run["method"]: run["images"] for run in runs if run["dataset"] == dataset}
    lost = listed(
        f"{method} loses {table.span('drop (points)', dataset=dataset, images=images, method=method)}"
        f" points after {images:,} images"
        for method, images in longest.items()
        if method != DENSE
    )
    out.table(table, f"Against the dense model on {named(dataset)}, {lost}.")
    _draw_lengths(runs, out)
    _draw_steadiness(runs, out)


def _against_longer_dense(run: Result, runs: Sequence[Result]) -> Result:
    """Its drop counts from the dense runs of its length, or else of the longest one below it."""
    dense = [r for r in runs if (r["dataset"], r["method"]) == (run["dataset"], DENSE)]
    lengths = {k: v for (k,), v in grouped(dense, "images").items() if k <= run["images"]}
    if not lengths:
        return run
    return {**run, "start": {**run["start"], "accuracy": mean(lengths[max(lengths)], "accuracy")}}


def _metrics(runs: list[Result]) -> dict[str, Value]:
    metrics = over_seeds(runs)
    if runs[0]["test"]["kept"]:
        metrics["overlap"] = mean(runs, "overlap")
    kept = np.mean([run["test"]["kept"] for run in runs], 0)
    overlaps = np.mean([run["test"]["overlap"] for run in runs], 0)
    for layer, (share, overlap) in enumerate(
        zip(kept, overlaps, strict=True), _LAYERS + 1 - len(kept)
    ):
        metrics |= {f"conv {layer} kept (%)": 100 * share, f"conv {layer} overlap": overlap}
    return metrics


def _notes(runs: Sequence[Result]) -> list[str]:
    last = runs[-1]
    tests = " and ".join(map(str, dict.fromkeys(run["test_images"] for run in runs)))
    return [
        f"AlexNet, retrained on this many images in {counted(last['epochs'], 'epoch')}, with "
        f"{' '.join(dict.fromkeys(last['overrides']))}. Every run of a data set starts from the "
        "dense model in its row with 0 images.",
        f"Accuracy is the mean over seeds on {tests} test images at batch 64; at batch 1 it is on the "
        f"first {last['single_images']}. Drop is in points below dense with the same "
        "extra training, or below the longest dense run where there is none as long.",
        "thesis is the rule as printed. author-march and author-april are the rules of the author's "
        "public code, at commits a36dd49 and 0810eae. random is one fixed set of filters, with at "
        "least the MACs of author-march for the same seed and length, hashing included.",
        "Overlap is the share of the filters run by either of two successive test batches that "
        "both run, as a mean over the layers. It is 1 for a set that never changes.",
    ]


def _draw_lengths(runs: Sequence[Result], out: Output) -> None:
    datasets = grouped(runs, "dataset")
    figure, axes = panels(1, len(datasets), width=5.4, height=3.8)
    for panel, ((dataset,), own) in zip(axes, datasets.items(), strict=True):
        for (method,), lengths in grouped([run for run in own if run["images"]], "method").items():
            rows = {
                images: over_seeds(seeds) for (images,), seeds in grouped(lengths, "images").items()
            }
            drops: dict[str, Any] = {
                end: [row[f"{end}drop (points)"] for row in rows.values()]
                for end in ("", "lowest ", "highest ")
            }
            look = method_style(method, 6)
            panel.plot(list(rows), drops[""], label=method, **look)
            ends = drops["lowest "], drops["highest "]
            panel.vlines(list(rows), *ends, color=look["color"], alpha=0.6)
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


def _thesis_point(dataset: str) -> tuple[int, float]:
    schedule = published()["table-5.2"]["values"][dataset]["alexnet"]
    epochs = (schedule["replacements"] - 1) * schedule["gap (epochs)"] + schedule["post-epochs"]
    drop = published()["table-5.4"]["values"][dataset]["alexnet"]["thesis"]["drop (points)"]
    return epochs * _THESIS_IMAGES[dataset], drop


def _draw_steadiness(every: Sequence[Result], out: Output) -> None:
    """Within one data set and length, so that longer training is not taken for steadiness."""
    groups = grouped([run for run in every if run["test"]["kept"]], "dataset", "images")
    compared = {key: runs for key, runs in groups.items() if len(runs) > 1}
    if not compared:
        return
    figure, axes = panels(1, len(compared), width=3.0, height=3.2)
    correlations = []
    for panel, ((dataset, images), runs) in zip(axes, compared.items(), strict=True):
        for run in runs:
            look = method_style(run["method"], 7)
            panel.plot(*_point(run), ls="", label=run["method"], **look)
        panel.set(xlabel="Overlap of successive active sets")
        panel.set_title(f"{named(dataset)}, {images:,} images", fontsize=10)
        points = [_point(r) for r in runs if r["method"] in _HASHED]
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


def _point(run: Result) -> tuple[float, float]:
    return mean([run], "overlap"), run["test"]["accuracy"]


__getattr__ = old_names(__name__)
