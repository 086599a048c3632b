"""What a lossy model must keep, overall and for each class, and the tests of whether it does."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from statistics import NormalDist

from torch import Tensor

from alsh._base.checks import check_int, check_real, some_of
from alsh.acceleration.bounds import allowed_loss, chance_of_at_least, images_needed, lower_bound
from alsh.acceleration.report import ClassAgreement

LOOKS = 3  # at the held-out images; each has an equal share of the risk
RISK = 0.1 / LOOKS
_HARM = 2  # a class is harmed if it disagrees this many times as often as all images may
_VISIBLE = 0.2  # the most that the chance of so many changes may be, in a class that is unharmed
_AIM = 0.6  # of that harm, in tuning: errors lean against a rare class, which the estimate misses

ClassBounds = float | Mapping[int, float] | Mapping[str, float]


def class_bounds(asked: ClassBounds | None, names: Sequence[str]) -> dict[int, float]:
    """The user's `class_agreement`, by each class's number."""
    if not isinstance(asked, Mapping):
        return {} if asked is None else class_bounds(dict.fromkeys(range(len(names)), asked), names)
    bounds: dict[int, float] = {}
    for key, bound in asked.items():
        check_real("class_agreement", bound, 0, 1, "(]")
        if not isinstance(key, str):
            check_int("a class of class_agreement", key, 0, len(names) - 1)
        elif key not in names:
            raise ValueError(
                f"class_agreement names {key!r}, and the classes are {some_of(names, 10)}"
            )
        labels = (
            [i for i, n in enumerate(names) if n == key] if isinstance(key, str) else [int(key)]
        )
        bounds |= dict.fromkeys(labels, float(bound))
    return bounds


@dataclass(frozen=True)
class Promise:
    """An image's class is the one that the original gives it.

    All bounds must hold at once for a model to pass, so they need not share the risk.
    """

    agreement: float
    names: Sequence[str] = ()  # of the classes; none if the outputs are not class scores
    by_class: Mapping[int, float] = field(default_factory=dict)

    @property
    def is_exact(self) -> bool:
        """Whether only the exact model can keep it."""
        return 1 in (self.agreement, *self.by_class.values())

    @property
    def harm(self) -> float:
        """The share of its images that a class without a bound of its own may lose."""
        return min(_HARM * (1 - self.agreement), 0.9)

    @property
    def judged_from(self) -> int:
        """The held-out images of a class that can show it to be unharmed, at 90% confidence."""
        return images_needed(1 - self.harm, 0.1)

    def shortage(self, held_out: Tensor) -> str:
        """Names the classes whose bounds these held-out images, given as their classes, cannot show."""
        counts = held_out.bincount(minlength=len(self.names)).tolist()
        needed = {label: images_needed(bound, RISK) for label, bound in self.by_class.items()}
        return some_of(
            f"class {self.names[label]} has {counts[label]} and needs {least}"
            for label, least in needed.items()
            if counts[label] < least
        )

    def strains(self, chances: Tensor, classes: Tensor, held_out: Tensor) -> dict[int, float]:
        """Each class's expected loss, over what it may lose. `chances` has each image's, of changing."""
        counts, tested = (x.bincount(minlength=len(self.names)) for x in (classes, held_out))
        losses = (classes.bincount(chances, len(self.names)) / counts).tolist()
        seen = counts.nonzero()[:, 0].tolist()
        # Among many classes, some have only doubtful images here by chance.
        luck = NormalDist().inv_cdf(1 - 1 / max(2, len(seen))) * math.sqrt(
            self.harm * (1 - self.harm)
        )

        def allowed(label: int) -> float:
            if label in self.by_class:
                return allowed_loss(self.by_class[label], int(tested[label]), RISK)
            return _AIM * self.harm + luck / math.sqrt(counts[label])

        return {label: losses[label] / allowed(label) for label in seen}

    def rows(self, scores: Tensor, held_out: Tensor) -> list[ClassAgreement]:
        """For every class, from each held-out image's score of 0 or 1."""
        counts, kept = (
            held_out.bincount(w, len(self.names)).long().tolist() for w in (None, scores)
        )
        rows = []
        for label, name in enumerate(self.names):
            wanted = self.by_class.get(label)
            bound = None if wanted is None else lower_bound(kept[label], counts[label], RISK)
            rows.append(ClassAgreement(name, counts[label], kept[label], wanted, bound))
        return rows

    def harmed(self, rows: list[ClassAgreement]) -> list[ClassAgreement]:
        """Those under their own bound, or that lost more than chance explains in so many classes."""
        level = min(_VISIBLE, 1 / max(1, sum(row.images > 0 for row in rows)))

        def is_harmed(row: ClassAgreement) -> bool:
            if row.wanted is not None and row.lower_bound is not None:
                return row.lower_bound < row.wanted
            return chance_of_at_least(row.images - row.agreeing, row.images, self.harm) < level

        return list(filter(is_harmed, rows))
