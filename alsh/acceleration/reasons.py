"""The sentences with which `accelerate` says what it did not do, and why."""

from collections import defaultdict

from alsh._base import extension
from alsh._base.checks import some_of
from alsh.acceleration.agreement import Top1
from alsh.acceleration.bounds import images_needed
from alsh.acceleration.promise import RISK, Promise
from alsh.acceleration.report import Report
from alsh.acceleration.search import LEAST_SAVING, Search
from alsh.acceleration.splitting import count
from alsh.acceleration.trials import Trials
from alsh.inference.integers import native_layers
from alsh.inference.static.kernels import has_integer_kernel
from alsh.runtime.integer_forms import PORTABLE, integer_form

_LEAST_DOUBTFUL = 0.01
_ONE_SIDED = 0.95  # of the images, in the commonest class
_FEWEST_OTHERS = 3  # images of other classes, without which no plan can be judged
_IF_QUANTITIES = "If the outputs are quantities, pass metric='regression' and a tolerance."


def why_no_search(search: Search, promise: Promise) -> str:
    """If these images cannot show that any lossy model keeps the promise."""
    held_out = count(search.split.held_out)
    needed = images_needed(promise.agreement, RISK * search.judge.risk_factor)
    if held_out < needed or not search.split.tuning:
        return (
            f"There are too few images to show an agreement of {promise.agreement:.1%}: "
            f"{held_out} were held out, and it takes {needed}. Give "
            f"{max(8, 2 * needed)} images or more; several times as many allow more to be pruned."
        ) + (search.distinct < search.given) * (
            f" Only {search.distinct} of the {search.given} are distinct; if the others are no "
            "copies of them, pass groups=."
        )
    if not promise.names:
        return ""
    if shortage := promise.shortage(Top1.classes(search.wanted.held_out)):
        return (
            "There are too few held-out images to show class_agreement: "
            f"{shortage}. About half of the images are held out."
        )
    name, others, images = _commonest(search, promise)
    if others < _FEWEST_OTHERS and not promise.by_class:
        return (
            f"The original gives class {name} to {images - others} of the {images} images, so "
            "agreement on the top class would show nothing. Give "
            f"images of the other classes too. {_IF_QUANTITIES}"
        )
    return ""


def why_nothing_passed(trials: Trials) -> str:
    """For a search that confirmed no plan."""
    if trials.obstacle:
        return f"Nothing lossy that saves time {trials.obstacle}."
    search = trials.search
    if not search.fits(search.exact):
        return "No plan is small enough, with each layer rounded and pruned as far as it can be."
    if search.levels or (search.integers and search.narrowed):
        return (
            f"All lossy changes together would save under {LEAST_SAVING:.0%} of the layers' time."
        )
    return "No layer has a lossy form that saves time."


def cautions(search: Search, promise: Promise, report: Report) -> list[str]:
    """Signs that a lossy classifier's agreement says less than it seems to."""
    if not isinstance(search.judge, Top1):
        return []
    found = []
    share = search.judge.doubtful_share([out for part in search.wanted for out in part])
    if share < _LEAST_DOUBTFUL:  # a model has no doubts about its training images
        found.append(
            f"The model is in doubt about only {share:.1%} of these images, far fewer than is usual "
            "for new ones. If it was trained on them, new images will agree less often than the "
            "bound says; give images that it has never seen."
        )
    name, others, images = _commonest(search, promise)
    if others < (1 - _ONE_SIDED) * images and not promise.by_class:
        found.append(
            f"The original gives class {name} to {1 - others / images:.1%} of the images, so the "
            f"overall agreement says little; ask for class_agreement. {_IF_QUANTITIES}"
        )
    if 0 < len(few := report.unjudged) < len(report.classes):
        found.append(
            f"The bound does not cover class {some_of(row.name for row in few)}: a class needs "
            f"{report.judged_from} held-out images to be judged. If it matters, give more images "
            "of it, and ask for class_agreement."
        )
    return found


def untried(search: Search, trials: Trials | None) -> list[str]:
    """What was left out of the search. `trials` is None if there was none."""
    outside = [name or "the model" for name, row in search.times.items() if not row.kernel]
    found = [f"any change to {some_of(outside)}, which PyTorch runs"] if outside else []
    if trials is None:
        return found
    found += _untried_integers(search)
    if not search.changeable:
        found.append(
            "pruning and hashing, which need a convolution whose channels only other layers read"
        )
    elif trials.skipped_pruning:
        found.append(
            "pruning and hashing, which would add little to the integers at this agreement"
        )
    elif not search.hashing:
        found.append("hashing, because of hashing=False")
    return found


def _untried_integers(search: Search) -> list[str]:
    if not search.integers:
        return ["integers, because of integers=False"]
    if extension.native is None:
        return ["integers, because the native kernels are not built"]
    if integer_form() == PORTABLE:
        return ["integers, because this CPU has no instructions that make them faster than floats"]
    layers, left = native_layers(search.exact, search.dense), defaultdict(list)
    for name in (name for name, row in search.times.items() if row.kernel):
        if name not in layers:
            left["as a layer that runs twice or chooses its filters has none"].append(name)
        elif not has_integer_kernel(layers[name].with_weights()):
            left["as no integer kernel takes such groups, windows or weights"].append(name)
    return [f"integers in {some_of(names)}, {why}" for why, names in left.items()]


def _commonest(search: Search, promise: Promise) -> tuple[str, int, int]:
    """The original's commonest class, the images of other classes, and all images."""
    counts = Top1.classes([out for part in search.wanted for out in part]).bincount()
    return promise.names[int(counts.argmax())], int(counts.sum() - counts.max()), int(counts.sum())
