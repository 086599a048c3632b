"""What `accelerate` chose, and what it measured."""

from dataclasses import dataclass
from textwrap import fill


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
        if self.images is not None:
            sentences.append(f"Of the {self.images} images given, {self.distinct} were distinct.")
        if self.lower_bound is not None:
            sentences.append(
                "The bound assumes that those images are independent, are like the ones to come, "
                "and are new to the model. Its own training images make the bound too high."
            )
        return "\n".join([*lines, *(fill(text, 100) for text in (*sentences, self.note) if text)])

    __repr__ = __str__
