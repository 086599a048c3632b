"""What `accelerate` chose, and what it measured."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from textwrap import fill
from typing import Any

from alsh._base.checks import some_of

_MOST_CLASSES = 10  # that the text lists


@dataclass(frozen=True)
class LayerChoice:
    """One row of the report: what became of a layer, and its time before and after."""

    name: str
    choice: str  # "exact"; "rounded", with every filter; "fixed"; or "hashed"
    filters: int
    kept: int
    pairs: float  # the share of the kept filters' patches that run
    kernel: str
    exact_seconds: float
    seconds: float
    precision: str = "float32"  # of its products; or "int16" or "int8"


@dataclass(frozen=True)
class ClassAgreement:
    """Of the held-out images that the original gives one class: how many keep it."""

    name: str
    images: int
    agreeing: int
    wanted: float | None = None  # if a bound was asked for
    lower_bound: float | None = None

    def __str__(self) -> str:
        share = f" ({self.agreeing / self.images:.1%})" if self.images else ""
        shown = (
            ""
            if self.wanted is None
            else f", so at least {self.lower_bound:.1%}; {self.wanted:.1%} was asked"
        )
        return f"{self.name}: {self.agreeing} of {self.images}{share}{shown}"


@dataclass(frozen=True)
class Report:
    """The choices, agreement and times of one accelerated model.

    Times are for one image at a time. Agreement is with the original, on held-out images.
    """

    layers: list[LayerChoice]
    wanted: float
    agreement: float | None  # None if no image was held out
    lower_bound: float | None  # at 90% confidence; None for the exact model, which needs none
    held_out: int
    original_seconds: float
    exact_seconds: float
    seconds: float
    threads: int
    note: str
    # Files of version 1 lack these.
    compared: str = ""  # what agreement means
    images: int | None = None  # that were given
    distinct: int | None = None  # of them, once each group of copies counts as one
    # Files before version 4 lack these.
    classes: list[ClassAgreement] = field(default_factory=list)  # of a lossy classifier, by number
    judged_from: int = 0  # the held-out images that it takes to judge a class
    pytorch_share: float | None = None  # of the exact model's time, outside our kernels
    untried: list[str] = field(default_factory=list)  # each with the reason

    @classmethod
    def from_plain(cls, plain: Mapping[str, Any]) -> "Report":
        """The reverse of `dataclasses.asdict`, for the report of any release."""
        layers = [LayerChoice(**row) for row in plain["layers"]]
        classes = [ClassAgreement(**row) for row in plain.get("classes", [])]
        return cls(**{**plain, "layers": layers, "classes": classes})

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update({"classes": [], "untried": []} | state)  # an older pickle lacks them

    @property
    def unjudged(self) -> list[ClassAgreement]:
        """The classes with too few held-out images to tell whether they were harmed."""
        return [row for row in self.classes if not self._is_judged(row)]

    def _is_judged(self, row: ClassAgreement) -> bool:
        return row.images >= self.judged_from or row.wanted is not None

    def _class_sentences(self) -> list[str]:
        judged = sorted(filter(self._is_judged, self.classes), key=lambda r: r.agreeing / r.images)
        sentences = []
        if judged:
            which = (
                ""
                if len(judged) <= _MOST_CLASSES
                else f", for the lowest {_MOST_CLASSES} of {len(judged)}"
            )
            rows = "; ".join(map(str, judged[:_MOST_CLASSES]))
            sentences.append(f"Agreement by the original's class{which}. {rows}.")
        if few := sorted(self.unjudged, key=lambda row: -row.images):
            which = some_of(f"{row.name} ({row.agreeing} of {row.images} agree)" for row in few)
            many = f"{len(few)} of the {len(self.classes)}" if judged else f"All {len(few)}"
            sentences.append(
                f"{many} classes had under {self.judged_from} held-out images, too few to judge: {which}."
            )
        return sentences

    @property
    def is_exact(self) -> bool:
        return all(layer.choice == "exact" for layer in self.layers)

    def __str__(self) -> str:
        width = max([5, *(len(layer.name) for layer in self.layers)])
        lines = [
            f"{'layer':{width}}  choice   precision    filters  pairs  exact ms      ms  kernel"
        ]
        lines += [
            f"{row.name:{width}}  {row.choice:7}  {row.precision:9}  "
            f"{f'{row.kept}/{row.filters}':>9}  {row.pairs:5.0%}  "
            f"{1e3 * row.exact_seconds:8.3f}  {1e3 * row.seconds:6.3f}  {row.kernel}".rstrip()
            for row in self.layers
        ]
        sentences = [
            f"One image takes {1e3 * self.seconds:.3g} ms on {self.threads} "
            f"thread{'s' * (self.threads > 1)}, and {1e3 * self.original_seconds:.3g} ms in the "
            f"original. Exact kernels give {self.original_seconds / self.exact_seconds:.2f}x"
            + (
                "."
                if self.is_exact
                else f", and the lossy choices {self.exact_seconds / self.seconds:.2f}x more."
            )
        ]
        if self.agreement is not None:
            shown = (
                ""
                if self.lower_bound is None
                else f", so at least {self.lower_bound:.1%} at 90% confidence"
            )
            sentences.append(
                f"Agreement is {self.agreement:.1%} on {self.held_out} held-out images{shown}; "
                f"{self.wanted:.1%} was asked."
            )
            sentences[-1] += f" It compares {self.compared}." * bool(self.compared)
        sentences += self._class_sentences()
        if self.images is not None:
            sentences.append(f"Of the {self.images} images given, {self.distinct} were distinct.")
        if self.lower_bound is not None:
            sentences.append(
                "The bound assumes that those images are independent, are like the ones to come, "
                "and are new to the model. Its own training images make the bound too high."
            )
        if self.pytorch_share is not None:
            sentences.append(
                f"{self.pytorch_share:.0%} of the exact model's time is spent outside our kernels, "
                "where nothing was changed."
            )
        sentences += [f"Not tried: {what}." for what in self.untried]
        return "\n".join([*lines, *(fill(text, 100) for text in (*sentences, self.note) if text)])

    __repr__ = __str__
