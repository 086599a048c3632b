"""Where a report puts its tables and figures, and the look that all figures share."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FixedLocator, LogLocator, NullLocator

from alsh.experiments.reports.tables import NAMES, Table
from alsh.experiments.storage import atomic_file, write_text
from alsh.experiments.training.tracking import Tracker

# Okabe and Ito's palette, which stays distinct under colour blindness; markers differ too.
COLOURS = ("#000000", "#E69F00", "#0072B2", "#009E73", "#D55E00", "#CC79A7", "#56B4E9", "#888888")
_MARKERS = "os^DvPX*"
# A method has one look in every figure.
_METHODS = {
    "dense": (COLOURS[0], "*"),
    "thesis": (COLOURS[4], "o"),
    "author-april": (COLOURS[5], "P"),
    "author-march": ("#5D3A9B", "^"),
    "vote": (COLOURS[6], "s"),
    "calibrated": (COLOURS[2], "^"),
    "algorithm 4": (COLOURS[4], "o"),
    "algorithm 6": ("#8C2D04", "s"),
    "lsh": (COLOURS[2], "o"),
    "patch": ("#B8A000", "P"),
    "fixed": (COLOURS[3], "D"),
    "l1": (COLOURS[1], "v"),
    "random": (COLOURS[7], "X"),
    "redrawn": ("#8C2D04", "x"),
    "oracle": ("#5D3A9B", "h"),
    "torch-pruning": (COLOURS[5], "<"),
}


def named(*keys: str) -> str:
    return ", ".join(NAMES.get(key, key) for key in keys)


def style(index: int, size: int = 4) -> dict[str, Any]:
    marker = _MARKERS[(index + index // len(COLOURS)) % len(_MARKERS)]
    return {"color": COLOURS[index % len(COLOURS)], "marker": marker, "markersize": size}


def method_style(name: str, size: int = 4) -> dict[str, Any]:
    """A variant, such as `fixed, repaired`, is its method with dashes and hollow markers."""
    method, _, variant = name.partition(", ")
    colour, marker = _METHODS.get(method, (COLOURS[0], "o"))
    look = {"color": colour, "marker": marker, "markersize": size * (1.7 if marker == "*" else 1)}
    return look | ({"dashes": (3, 1.5), "markerfacecolor": "white"} if variant else {})


def colour_of(name: str, index: int) -> str:
    """A method's own colour; anything else takes the palette's in turn."""
    return _METHODS[name][0] if name in _METHODS else COLOURS[index % len(COLOURS)]


def literal(text: str) -> str:
    """Matplotlib reads text between dollar signs as mathematics, and hides labels such as _x."""
    return (" " if text.startswith("_") else "") + text.replace("$", r"\$")


def panels(
    rows: int, columns: int, width: float = 4.6, height: float = 3.4
) -> tuple[Figure, list[Axes]]:
    figure = Figure(figsize=(max(6.0, width * columns), height * rows + 0.5), layout="constrained")
    axes = list(figure.subplots(rows, columns, squeeze=False).flat)
    for panel in axes:
        panel.grid(alpha=0.25)
        panel.set_axisbelow(True)
        panel.spines[["top", "right"]].set_visible(False)
    return figure, axes


def legend_below(figure: Figure, columns: int = 4) -> None:
    entries: dict[str, Any] = {}
    for panel in figure.axes:
        handles, labels = panel.get_legend_handles_labels()
        entries |= dict(zip(labels, handles, strict=True))
    place: Any = "outside lower center"  # Matplotlib's type stubs lack it
    figure.legend(entries.values(), entries, loc=place, ncols=columns, frameon=False)


def plain_ticks(panel: Axes, ticks: Sequence[float] | None = None) -> None:
    """Ordinary numbers along a logarithmic x axis."""
    panel.xaxis.set_major_locator(
        LogLocator(subs=(1, 2, 5)) if ticks is None else FixedLocator(ticks)
    )
    panel.xaxis.set_major_formatter("{x:g}")
    panel.xaxis.set_minor_locator(NullLocator())


def median(values: Sequence[float]) -> float:
    return float(np.median(values))


def speed_up(baseline: Sequence[float], candidate: Sequence[float]) -> float:
    """The median of the ratios within each round, which cancels drift between rounds."""
    return median([a / b for a, b in zip(baseline, candidate, strict=True)])


def spread(values: Sequence[float]) -> float | None:
    return float(np.std(values, ddof=1)) if len(values) > 1 else None


class Shown(NamedTuple):
    """A table or figure, as the results index lists it."""

    file: str
    title: str
    finding: str


@dataclass
class Output:
    """Writes a study's tables and figures, and collects their findings for the index."""

    folder: Path | None  # None writes nothing
    context: list[str] = field(default_factory=list)
    draw: bool = True
    tables: list[Table] = field(default_factory=list)
    shown: list[Shown] = field(default_factory=list)
    provenance: Sequence[str] = ()  # how the study's results were made

    def table(self, table: Table, finding: str = "", provenance: Sequence[str] = ()) -> None:
        """`finding` is a line for the results index. Compute it, as with `table.span`.

        A table with only some of the study's results gives its own `provenance`.
        """
        table.context = [*self.context, *(provenance or self.provenance)]
        self.tables.append(table)
        self.shown.append(Shown(f"{table.name}.md", table.heading(), finding))
        if self.folder is None:
            return
        for suffix, text in (
            ("csv", table.csv()),
            ("md", table.markdown()),
            ("tex", table.latex()),
        ):
            write_text(self.folder / f"{table.name}.{suffix}", text)

    def figure(self, name: str, figure: Figure, title: str, finding: str = "") -> None:
        """A figure with the name of a table shares that table's finding."""
        self.shown.append(Shown(f"{name}.png", title, finding))
        heading = figure.suptitle(literal(title), fontsize=11)
        if self.draw and self.folder is not None:
            with atomic_file(self.folder / f"{name}.png") as file:
                figure.savefig(file, format="png", dpi=110)
            figure.set_layout_engine("none")  # the layout is solved; once is enough
            heading.remove()  # a PDF goes into a paper, which has its own caption
            with atomic_file(self.folder / f"{name}.pdf") as file:
                figure.savefig(
                    file, format="pdf", metadata={"CreationDate": None}, bbox_inches="tight"
                )

    def mirror(self, tracker: Tracker) -> None:
        """Log the tables and figures to W&B, and put the tables' numbers in its summary."""
        for table in self.tables:
            tracker.log_table(table.name, *table.wide())
            tracker.summarize(table.flat())
        for item in self.shown:
            if self.draw and self.folder is not None and item.file.endswith(".png"):
                tracker.log_figure(self.folder / item.file)
