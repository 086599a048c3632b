"""`accelerate`: the fastest form of a model that still agrees with it."""

import math
import sys
import time
import warnings
from collections.abc import Callable, Sequence
from dataclasses import replace

import torch
from torch import nn

from alsh._base.ambient import CPU, preparing
from alsh._base.checks import check_int, check_real
from alsh.acceleration import reasons
from alsh.acceleration.agreement import (
    REGRESSION,
    ByMetric,
    Judge,
    Metric,
    Tolerance,
    Top1,
    WithinTolerance,
)
from alsh.acceleration.architecture import cpu_copy, folded_copy
from alsh.acceleration.clock import Clock
from alsh.acceleration.outputs import class_scores, why_not_class_scores
from alsh.acceleration.promise import ClassBounds, Promise, class_bounds
from alsh.acceleration.report import LayerChoice, Report
from alsh.acceleration.search import Candidate, Search, packed_bytes, run
from alsh.acceleration.splitting import Groups, count, read_images, split_distinct
from alsh.acceleration.trials import Trials
from alsh.graph.copying import unwrapped
from alsh.graph.loaders import Batches
from alsh.inference.optimized import Optimized
from alsh.inference.stand_in import description_of
from alsh.inference.static.kernels import EXACT, precision_of
from alsh.nn.selectors import Patch
from alsh.runtime.watching import unwatched

_EXACT_BATCHES = 8  # `optimize` has compared the exact model already
_IS_EXACT = "So this is the exact model."
_WORTHWHILE = 1.02  # a smaller measured gain is not worth a changed output


def accelerate(
    model: nn.Module,
    batches: Batches,
    agreement: float = 0.95,
    *,
    class_agreement: ClassBounds | None = None,
    classes: Sequence[str] | None = None,
    metric: Metric | str | None = None,
    tolerance: Tolerance | None = None,
    groups: Groups | None = None,
    hashing: bool = True,
    integers: bool = True,
    max_bytes: float | None = None,
    progress: bool = True,
    seed: int = 0,
    clock: Clock | None = None,
) -> Optimized:
    """An inference-only copy of `model` for this CPU, with no retraining. See its `report`.

    `batches` holds unlabelled images, or (images, labels) pairs: a few hundred or more. Each layer
    runs exactly, with a fixed set of filters and its readers repaired, or with hash tables for each
    patch. With `integers`, it may also multiply in 8 or 16 bits. The choice follows measured times
    at batch 1 on `torch.get_num_threads()` threads, which `clock` takes. `max_bytes` limits the
    packed weights.

    Most images are held out, and must show at 90% confidence that the result gives the original's
    top class for at least the share `agreement`. Otherwise the exact model is returned. No class
    may be visibly harmed, and `class_agreement` asks for such a bound on every class, or on those in
    a dict, by number or by their names in `classes`. For other outputs, `metric` is "cosine",
    "pixels", "regression" with a `tolerance`, or a function of the new and the original output that
    gives each image of a batch its agreement, from 0 to 1.

    The bound holds for independent images that the model was not trained on. Copies and near copies
    count once. `groups` says which images belong together, in place of finding that out.
    """
    check_real("agreement", agreement, 0, 1, "(]")
    if max_bytes is not None:
        check_real("max_bytes", max_bytes, 0)
    if metric is not None and (class_agreement is not None or classes is not None):
        raise ValueError("class_agreement and classes are for class scores, which need no metric")
    with preparing(CPU):
        settings = (hashing, progress, seed, groups, integers, tolerance, max_bytes, clock)
        search = prepare(model, batches, metric, *settings)
        return finish(search, unwrapped(model), agreement, class_agreement, classes)


def prepare(
    model: nn.Module,
    batches: Batches,
    metric: Metric | str | None,
    hashing: bool,
    progress: bool,
    seed: int,
    groups: Groups | None = None,
    integers: bool = False,
    tolerance: Tolerance | None = None,
    max_bytes: float | None = None,
    clock: Clock | None = None,
) -> Search:
    """Checks the arguments, splits the images and optimizes the exact model."""
    check_int("seed", seed, 0)
    if tolerance is not None and metric != REGRESSION:
        raise ValueError(f"tolerance is for metric='{REGRESSION}'")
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
    judge = _judge(metric, tolerance, output, len(example))
    judge.scores([output], [output])  # a wrong metric fails before the long work
    if metric is None and (sign := why_not_class_scores(model, class_scores(output))):
        warnings.warn(
            f"these outputs look like embeddings ({sign}), but without a metric they are compared "
            "by their largest value, as class scores are. Pass metric='cosine'.",
            stacklevel=3,
        )
    say = _progress_lines() if progress else lambda _: None
    return Search(dense, split, judge, say, hashing, given, integers, max_bytes or math.inf, clock)


def _judge(
    metric: Metric | str | None, tolerance: Tolerance | None, output: object, images: int
) -> Judge:
    if metric == REGRESSION:
        return WithinTolerance(tolerance, output, images)
    return Top1(output, images) if metric is None else ByMetric(metric, output, images)


def finish(
    search: Search,
    model: nn.Module,
    agreement: float,
    class_agreement: ClassBounds | None = None,
    classes: Sequence[str] | None = None,
) -> Optimized:
    """Searches for one promise, times the result, and writes its report."""
    names = _class_names(search.judge, classes)
    promise = Promise(agreement, names, class_bounds(class_agreement, names))
    original, trials, found = cpu_copy(model), None, None
    with unwatched():  # the agreement that is measured includes what is clamped
        if promise.is_exact:
            cause = "Nothing lossy is sure to agree on every image."
        elif cause := reasons.why_no_search(search, promise):
            warnings.warn(f"{cause} {_IS_EXACT}", stacklevel=3)
        elif not (found := (trials := Trials(search, promise)).confirmed()):
            cause = reasons.why_nothing_passed(trials)
        if not found and not search.fits(search.exact):
            raise ValueError(
                f"no model was found within max_bytes={search.max_bytes:,.0f}, and the exact one "
                f"takes {packed_bytes(search.exact).total():,} bytes. {cause}"
            )
        search.say("timing the result")
        models = {"exact": search.exact, "original": original}
        seconds = search.clock.race(
            models | ({"fast": found.fast} if found else {}), search.singles
        )
        if found and search.fits(search.exact) and seconds["exact"] < _WORTHWHILE * seconds["fast"]:
            found, cause = None, "Nothing lossy was measurably faster."
        layers = _layer_choices(search, found)
    report = Report(
        layers=layers,
        wanted=agreement,
        agreement=found.agreement if found else _exact_agreement(search, original),
        lower_bound=found.bound if found else None,
        held_out=count(search.split.held_out[: None if found else _EXACT_BATCHES]),
        original_seconds=seconds["original"],
        exact_seconds=seconds["exact"],
        seconds=seconds["fast" if found else "exact"],
        threads=torch.get_num_threads(),
        note="" if found else f"{cause} {_IS_EXACT}",
        compared=search.judge.compared,
        images=search.given,
        distinct=search.distinct,
        classes=found.classes if found else [],
        judged_from=promise.judged_from if found else 0,
        pytorch_share=search.clock.pytorch_share(search.exact, search.singles),
        untried=reasons.untried(search, trials),
    )
    search.say(
        report.note
        or f"done: {report.original_seconds / report.seconds:.2f}x faster than the original"
    )
    if found and (cautions := reasons.cautions(search, promise, report)):
        report = replace(report, note=" ".join(cautions))
        warnings.warn(report.note, stacklevel=3)
    fast = found.fast if found else search.exact
    labelling = fast.labelling._replace(classes=None if classes is None else names)
    return fast.reported(report, description_of(original), labelling)


def _class_names(judge: Judge, classes: Sequence[str] | None) -> list[str]:
    if not isinstance(judge, Top1):
        return []
    names = list(map(str, range(judge.class_count)) if classes is None else classes)
    if isinstance(classes, (str, dict)) or not all(isinstance(name, str) for name in names):
        raise TypeError(f"classes must be a list of names, not {classes!r:.40}")
    if len(names) != judge.class_count:
        raise ValueError(f"classes has {len(names)} names for {judge.class_count} class scores")
    return names


def _exact_agreement(search: Search, original: nn.Module) -> float | None:
    batches = search.split.held_out[:_EXACT_BATCHES]
    if not batches:
        return None
    return float(search.judge.scores(run(search.exact, batches), run(original, batches)).mean())


def _layer_choices(search: Search, found: Candidate | None) -> list[LayerChoice]:
    exact, rows = (
        search.clock.layers(search.singles, search.exact, found.fast)
        if found
        else [search.times] * 2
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
