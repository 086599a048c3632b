"""Tables 5.3 and 5.4 from their cells. Every note is worked out from the runs that it describes."""

from collections.abc import Iterator, Sequence
from typing import Any

from alsh.experiments.harness.cell import FREEZING_IMAGES
from alsh.experiments.reports.cells import (
    DENSE,
    FROZEN,
    LONGER,
    Result,
    grouped,
    over_seeds,
    with_frozen_twins,
)
from alsh.experiments.reports.output import median, named, speed_up
from alsh.experiments.reports.tables import Table, Value, counted, listed
from alsh.experiments.studies.common.replacement import runs_of

_SAME_KERNELS = "speed-up on the same kernels, batch {} (x)"
_HEADINGS = {
    "accuracy (%)": "accuracy (%)",
    "drop (points)": "drop",
    "accuracy at batch 1 (%)": "alone",
    "fewer MACs (x)": "MACs",
    _SAME_KERNELS.format(1): "speed",
}
_MEANINGS = {
    "thesis": "is the rule as the thesis prints it",
    "author-march": "is the rule in the author's code of March 2019",
    "author-april": "is the rule in the author's code from 31 March 2019",
    "random": "is one random set of filters",
    "redrawn": "is a random set that is drawn again for each batch",
    "fixed": "is the one set of filters that responds most",
}
_IN_THE_NAME = ("name", "scale_filters", "neighbour_bits")


def accuracy_table(name: str, record: Any) -> Table:
    """The paper's table of this name, from the cells of the usual schedule."""
    runs = [run for run in runs_of(record) if not run["schedule"]]
    return filled(Table.from_paper(name), runs)


def filled(table: Table, runs: Sequence[Result]) -> Table:
    rows = grouped(with_frozen_twins(runs), "dataset", "model", "method")
    for labels, seeds in rows.items():
        table.add(labels, over_seeds(seeds) | _speed_ups(seeds))
    table.show(_HEADINGS)
    table.notes += [*_reading_notes(runs), *_method_notes(runs), *_training_notes(runs)]
    return table


def points_lost(table: Table) -> str:
    """For the first data set, since a range over unlike cells says little."""
    dataset, sentences = next(iter(table.rows))[0], []
    for model in dict.fromkeys(key[1] for key in table.rows if key[0] == dataset):
        methods = [key[2] for key in table.rows if key[:2] == (dataset, model)]
        skipped = [m for m in methods if m.startswith(DENSE) or m.endswith(FROZEN)]
        if lost := table.spans("drop (points)", "method", skipped, dataset=dataset, model=model):
            sentences.append(
                f"On {named(dataset)}, the points that {named(model)} loses are {lost}."
            )
    return " ".join(sentences) or "Only the dense models have been run."


def _speed_ups(seeds: Sequence[Result]) -> dict[str, Value]:
    """The median over the seeds that were timed."""
    timed = [run["test"]["seconds"] for run in seeds if "seconds" in run["test"]]

    def ratio(size: str, baseline: str, backend: str) -> float | None:
        rounds = [seconds[size] for seconds in timed if f"model/{backend}" in seconds[size]]
        ratios = [speed_up(each[baseline], each[f"model/{backend}"]) for each in rounds]
        return median(ratios) if ratios else None

    metrics: dict[str, Value] = {}
    for size in ("1", "64"):
        best = "native" if ratio(size, "pytorch", "native") else "torch"
        metrics[_SAME_KERNELS.format(size)] = ratio(size, f"dense/{best}", best)
    for backend in ("torch", "native"):
        for size in ("64", "1"):
            metrics[f"speed-up, {backend}, batch {size} (x)"] = ratio(size, "pytorch", backend)
    return metrics


def _reading_notes(runs: Sequence[Result]) -> Iterator[str]:
    counts = listed(map(str, dict.fromkeys(run["test_images"] for run in runs)))
    yield (
        f"Accuracy is on {counts} test images at batch 64, and alone is that at batch 1. Drop is in "
        "points, below the dense model that the run started from. MACs is how many times fewer "
        "multiply-accumulates there are, per image at batch 64, with those that choose the filters."
    )
    yield (
        "Speed is how many times faster that same trained model is than the dense one on the same "
        "kernels, at batch 1 on one thread, as a median of interleaved ratios. The CSV's other "
        "speed-ups are over dense channels-last PyTorch."
    )
    rows = grouped(runs, "dataset", "model", "method")
    repeated = [
        f"{method} for {named(model, dataset)} is the mean of {len(seeds)} seeds, whose accuracies "
        f"run from {min(a := [s['test']['accuracy'] for s in seeds]):.2f} to {max(a):.2f}"
        for (dataset, model, method), seeds in rows.items()
        if len(seeds) > 1
    ]
    yield f"Each row is one training run{', but ' * bool(repeated)}{'; '.join(repeated)}."
    for (dataset, model), own in grouped(runs, "dataset", "model").items():
        if len(starts := sorted({run["start"]["accuracy"] for run in own})) > 1:
            yield (
                f"The rows of {named(model, dataset)} start from different trainings of the dense "
                f"model, with accuracies of {listed(f'{start:.2f}' for start in starts)}."
            )


def _method_notes(runs: Sequence[Result]) -> Iterator[str]:
    for (method,), own in grouped(runs, "method").items():
        if method == LONGER:
            yield f"{LONGER} is the dense model after as much further training as the others get."
        elif method != DENSE:
            meaning = _MEANINGS.get(method, "is not in the thesis")
            yield f"{method} {meaning}. {_budget(own, runs) or _settings(own)}".strip()
    if any("frozen" in run for run in runs):
        yield (
            "A frozen row is the model above it after alsh.freeze on at most "
            f"{FREEZING_IMAGES:,} training images, with no further training."
        )
    tuned = [run for run in runs if _has_layer_settings(run) and "matches" not in run]
    if methods := list(dict.fromkeys(run["method"] for run in tuned)):
        yield (
            f"Only {listed(methods)} has settings of its own for each layer, so a lead is not a fair "
            "one. The study equal-budget gives every method the same search."
        )


def _has_layer_settings(run: Result) -> bool:
    return any(isinstance(value, list) for value in run["config"].get("selector", {}).values())


def _settings(runs: Sequence[Result]) -> str:
    models: dict[str, dict[str, None]] = {}
    for run in runs:
        settings = run["config"]["selector"].items()
        shown = ", ".join(f"{k} {v}" for k, v in settings if k not in _IN_THE_NAME)
        shown += ", and is fitted again every epoch" * run["config"]["schedule"]["refit"]
        models.setdefault(shown, {})[named(run["model"])] = None
    if len(models) == 1:
        return f"It has {shown}." if shown else ""
    return " ".join(f"In {listed(names)} it has {shown}." for shown, names in models.items())


def _budget(controls: Sequence[Result], runs: Sequence[Result]) -> str:
    """What a control really cost, beside the runs whose MACs it was given."""
    by_cell = grouped(runs, "dataset", "model", "method", "seed")
    pairs = [
        (control, other)
        for control in controls
        for other in by_cell.get(
            (control["dataset"], control["model"], control.get("matches"), control["seed"]), []
        )
    ]
    if not pairs:
        return ""
    shares = [100 * control["test"]["macs"] / other["test"]["macs"] for control, other in pairs]
    span = " to ".join(dict.fromkeys(f"{end(shares):.0f}" for end in (min, max)))
    matched = pairs[0][1]["method"]
    return f"It is a control, with about the shares that {matched} ran, and {span}% of its MACs."


def _training_notes(runs: Sequence[Result]) -> Iterator[str]:
    lengths: dict[str, list[Result]] = {}
    depths: dict[str, list[Result]] = {}
    for run in runs:
        if run["method"] != DENSE:
            images = run["config"]["retrain"]["epoch_images"]
            length = f"{counted(run['epochs'], 'epoch')} of {f'{images:,}' if images else 'all the'} images"
            lengths.setdefault(length, []).append(run)
        if run["replacements"]:
            depths.setdefault(str(len(run["replacements"])), []).append(run)
    for lead, groups in (("Retraining has", lengths), ("The number of layers replaced is", depths)):
        if groups:
            yield f"{lead} {'; '.join(_for_whom(groups))}."


def _for_whom(groups: dict[str, list[Result]]) -> Iterator[str]:
    """Each value with its runs, named by the fewest labels that tell the groups apart."""
    choices = ((), ("model",), ("model", "dataset"), ("model", "method"))
    for labels in (*choices, ("model", "dataset", "method")):
        keys = [key for runs in groups.values() for key in grouped(runs, *labels)]
        if len(keys) == len(set(keys)):
            break
    for value, runs in groups.items():
        names = (
            named(key[0]) + "".join(f" with {named(k)}" for k in key[1:])
            for key in grouped(runs, *labels)
        )
        yield f"{value} for {listed(names)}" if labels else value
