"""`accelerate`: the fastest form of a model that still agrees with it."""

import sys
import time
import warnings
from collections.abc import Callable

import torch
from torch import nn

from alsh._ambient import CPU, preparing
from alsh._checks import check_int, check_real
from alsh.acceleration.agreement import ByMetric, Metric, Top1
from alsh.acceleration.architecture import cpu_copy, folded_copy
from alsh.acceleration.bounds import images_needed
from alsh.acceleration.costs import layer_times, race
from alsh.acceleration.outputs import class_scores, why_not_class_scores
from alsh.acceleration.report import LayerChoice, Report
from alsh.acceleration.saving import Origin
from alsh.acceleration.search import RISK, Candidate, Search, run
from alsh.acceleration.splitting import Groups, count, read_images, split_distinct
from alsh.graph.copying import unwrapped
from alsh.graph.loaders import Batches
from alsh.inference.optimized import Optimized
from alsh.inference.stand_in import description_of
from alsh.inference.static.kernels import EXACT, precision_of
from alsh.nn.selectors import Patch

_EXACT_BATCHES = 8  # `optimize` has compared the exact model already
_LEAST_DOUBTFUL = 0.01
_WORTHWHILE = 1.02  # a smaller measured gain is not worth a changed output


def accelerate(
    model: nn.Module,
    batches: Batches,
    agreement: float = 0.95,
    *,
    metric: Metric | str | None = None,
    groups: Groups | None = None,
    hashing: bool = True,
    integers: bool = True,
    progress: bool = True,
    seed: int = 0,
) -> Optimized:
    """An inference-only copy of `model` for this CPU, with no retraining. See its `report`.

    `batches` holds unlabelled images, or (images, labels) pairs: a few hundred or more. Each layer
    runs exactly, with a fixed set of filters and its readers repaired, or with hash tables for each
    patch. With `integers`, it may also multiply in 8 or 16 bits. The choice follows measured times
    at batch 1 on `torch.get_num_threads()` threads.

    Most images are held out, and must show at 90% confidence that the result gives the original's
    top class for at least the share `agreement`. Otherwise the exact model is returned. For other
    outputs, `metric` is "cosine", "pixels", or a function of the new and the original output that
    gives each image of a batch its agreement, from 0 to 1.

    The bound holds for independent images that the model was not trained on. Copies and near copies
    count once. `groups` says which images belong together, in place of finding that out.
    """
    check_real("agreement", agreement, 0, 1, "(]")
    with preparing(CPU):
        search = prepare(model, batches, metric, hashing, progress, seed, groups, integers)
        return finish(search, unwrapped(model), agreement)


def prepare(
    model: nn.Module,
    batches: Batches,
    metric: Metric | str | None,
    hashing: bool,
    progress: bool,
    seed: int,
    groups: Groups | None = None,
    integers: bool = False,
) -> Search:
    """Checks the arguments, splits the images and optimizes the exact model."""
    check_int("seed", seed, 0)
    model = unwrapped(model)
    if not isinstance(model, nn.Module) or isinstance(model, Optimized):
        raise TypeError(
            f"model must be an nn.Module that is not optimized, not {type(model).__name__}"
        )
    images = read_images(cpu_copy(model), batches)
    given, split = len(images), split_distinct(images, seed, groups)
    example = split.fitting[0][:2]
    dense = folded_copy(model, example[:1])
    output = dense(example.clone())
    judge = Top1(output, len(example)) if metric is None else ByMetric(metric, output, len(example))
    judge.scores([output], [output])  # a wrong metric fails before the long work
    if metric is None and (sign := why_not_class_scores(model, class_scores(output))):
        warnings.warn(
            f"these outputs look like embeddings ({sign}), but without a metric they are compared "
            "by their largest value, as class scores are. Pass metric='cosine'.",
            stacklevel=3,
        )
    say = _progress_lines() if progress else lambda _: None
    return Search(dense, split, judge, say, hashing, given, integers)


def finish(search: Search, model: nn.Module, agreement: float) -> Optimized:
    """Searches for one agreement, times the result, and writes its report."""
    held_out, found = count(search.split.held_out), None
    needed = images_needed(agreement, RISK * search.judge.risk_factor) if agreement < 1 else 0
    if agreement == 1:
        note = "Only the exact model is sure to agree on every image."
    elif held_out < needed or not search.split.tuning:
        note = (
            f"There are too few images to show an agreement of {agreement:.1%}, so this is the exact "
            f"model: {held_out} were held out, and it takes {needed}. Give {max(8, 2 * needed)} images "
            "or more; several times as many allow more to be pruned."
        )
        if search.distinct < search.given:
            note += (
                f" Only {search.distinct} of the {search.given} are distinct; if the others are no "
                "copies of them, pass groups=."
            )
        warnings.warn(note, stacklevel=3)
    else:
        found = search.confirmed(agreement)
        note = (
            ""
            if found
            else "Nothing lossy that saves time reached the agreement, so this is the exact model."
        )
    search.say("timing the result")
    original = cpu_copy(model)
    models = {"exact": search.exact, "original": original} | ({"fast": found.fast} if found else {})
    seconds = race(models, search.singles)
    if found and seconds["exact"] < _WORTHWHILE * seconds["fast"]:
        found, note = None, "Nothing lossy was measurably faster, so this is the exact model."
    if found and (note := _too_sure(search)):
        warnings.warn(note, stacklevel=3)
    fast = found.fast if found else search.exact
    fast.description = description_of(original)
    fast.report = Report(
        layers=_layer_choices(search, found),
        wanted=agreement,
        agreement=found.agreement if found else _exact_agreement(search, original),
        lower_bound=found.bound if found else None,
        held_out=held_out if found else count(search.split.held_out[:_EXACT_BATCHES]),
        original_seconds=seconds["original"],
        exact_seconds=seconds["exact"],
        seconds=seconds["fast" if found else "exact"],
        threads=torch.get_num_threads(),
        note=note,
        compared=search.judge.compared,
        images=search.given,
        distinct=search.distinct,
    )
    source, changed = (found.source, list(found.plan.selectors)) if found else (search.dense, [])
    shape = tuple(search.singles[0].shape)
    fast.origin = Origin(source, changed, shape, found.roundings if found else None)
    search.say(
        note or f"done: {seconds['original'] / seconds['fast']:.2f}x faster than the original"
    )
    return fast


def _too_sure(search: Search) -> str:
    """Only doubtful images change class, and a model has no doubts about its training images."""
    if not isinstance(search.judge, Top1):
        return ""
    share = search.judge.doubtful_share([out for part in search.wanted for out in part])
    if share >= _LEAST_DOUBTFUL:
        return ""
    return (
        f"The model is in doubt about only {share:.1%} of these images, far fewer than is usual for "
        "new ones. If it was trained on them, new images will agree less often than the bound says; "
        "give images that it has never seen."
    )


def _exact_agreement(search: Search, original: nn.Module) -> float | None:
    batches = search.split.held_out[:_EXACT_BATCHES]
    if not batches:
        return None
    return float(search.judge.scores(run(search.exact, batches), run(original, batches)).mean())


def _layer_choices(search: Search, found: Candidate | None) -> list[LayerChoice]:
    exact, rows = (
        layer_times(search.singles, search.exact, found.fast) if found else [search.times] * 2
    )
    choices = []
    for name, row in rows.items():
        selector = found.plan.selectors.get(name) if found else None
        hashed = isinstance(selector, Patch)
        rounding = found.roundings.get(name) if found else None
        choice = (
            "hashed"
            if hashed
            else "fixed"
            if selector is not None
            else "rounded"
            if rounding
            else "exact"
        )
        precision = precision_of(rounding.kernel) if rounding else EXACT
        pairs = selector.keep if isinstance(selector, Patch) else 1.0
        seconds = (exact.get(name, row).seconds, row.seconds)
        choices.append(
            LayerChoice(
                name, choice, row.filters, round(row.kept), pairs, row.kernel, *seconds, precision
            )
        )
    return choices


def _progress_lines() -> Callable[[str], None]:
    start = time.monotonic()

    def say(text: str) -> None:
        minutes, seconds = divmod(round(time.monotonic() - start), 60)
        print(f"accelerate [{minutes}:{seconds:02}] {text}", file=sys.stderr, flush=True)

    return say
