"""A tidy table of measured and published values, and its CSV, Markdown and LaTeX forms."""

import csv
import io
import math
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cache
from importlib.resources import files
from itertools import accumulate
from typing import Any

import yaml

NOT_RUN = "not run"
WIDTH = 100  # of a printed row; columns that do not fit stay in the CSV
Value = float | int | str | None
Labels = tuple[str, ...]

NAMES = {
    "alexnet": "AlexNet",
    "vgg11": "VGG-11",
    "resnet18": "ResNet-18",
    "resnet50": "ResNet-50",
    "resnet18.a1_in1k": "ResNet-18",
    "resnet50.a1_in1k": "ResNet-50",
    "squeezenet1_1": "SqueezeNet 1.1",
    "mobilenet_v2": "MobileNetV2",
    "mobilenet_v3_large": "MobileNetV3-Large",
    "cifar10": "CIFAR-10",
    "cifar100": "CIFAR-100",
    "mnist": "MNIST",
    "usps": "the USPS test set",
    "digits": "5,000 MNIST digits",
}

_LATEX = {c: "\\" + c for c in "&%$#_{}"} | {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "[": "{[}",
    "]": "{]}",
    "*": "{*}",
}


@cache
def published() -> dict[str, Any]:
    return yaml.safe_load((files("alsh.experiments") / "published.yaml").read_text())


@dataclass
class Table:
    """Rows of metrics under label columns, with the published values beside them."""

    name: str
    title: str
    labels: Sequence[str]
    notes: list[str] = field(default_factory=list)
    context: list[str] = field(default_factory=list)
    rows: dict[Labels, dict[str, Value]] = field(default_factory=dict)
    decimals: int | None = None  # None shows three significant digits, or two decimals for accuracy
    shown: Sequence[str] | None = None  # the metrics for reading; the CSV has them all
    headings: dict[str, str] = field(default_factory=dict)  # shorter names for those
    published_as: dict[str, str] = field(default_factory=dict)  # a metric's name in the paper

    @classmethod
    def from_paper(cls, name: str, *notes: str) -> "Table":
        entry = published()[name]
        return cls(name, entry["title"], entry["labels"], list(notes))

    @classmethod
    def not_run(cls, name: str) -> "Table":
        table = cls.from_paper(name)
        table.mark_missing()
        return table

    def add(self, labels: Sequence[object], metrics: Mapping[str, Value]) -> None:
        """None marks a cell as not run."""
        assert len(labels) == len(self.labels)
        self.rows.setdefault(tuple(map(str, labels)), {}).update(metrics)

    def show(self, headings: dict[str, str]) -> None:
        """Print only these metrics, in this order and under these headings."""
        self.shown, self.headings = list(headings), headings

    def mark_missing(self) -> None:
        """Add the paper's cells that were not measured."""
        for labels, metrics in _leaves(published()[self.name]["values"], len(self.labels)):
            self.rows[labels] = dict.fromkeys(metrics) | self.rows.get(labels, {})

    def published_value(self, labels: Labels, metric: str) -> str:
        node = published().get(self.name, {}).get("values", {})
        for key in labels:
            node = node.get(key, {})
        return str(node.get(self.published_as.get(metric, metric), ""))

    def span(self, metrics: str | Sequence[str], **labels: object) -> str:
        """The lowest and highest value in the rows with these labels, for a finding."""
        names = [metrics] if isinstance(metrics, str) else metrics
        wanted = {(self.labels.index(key), str(value)) for key, value in labels.items()}
        rows = [row for key, row in self.rows.items() if wanted <= set(enumerate(key))]
        values = [
            v for row in rows for name in names if isinstance(v := row.get(name), int | float)
        ]
        ends = (min(values), max(values)) if values else (None,)
        return " to ".join(dict.fromkeys(_shown(end, names[0], self.decimals) for end in ends))

    def spans(self, metric: str, by: str, skip: Sequence[str] = (), **labels: object) -> str:
        """A span for each value of the label `by`, as in "1 to 2 for a and 3 for b"."""
        names = dict.fromkeys(key[self.labels.index(by)] for key in self.rows)
        found = {name: self.span(metric, **labels, **{by: name}) for name in names}
        shown = {
            k.replace(", ", " "): v for k, v in found.items() if k not in skip and v != NOT_RUN
        }
        return listed(f"{v} for {NAMES.get(k, k)}" for k, v in shown.items())

    def wide(self) -> tuple[list[str], list[list[Value]]]:
        """Its headings and rows, with a column of one type for each metric and published value."""
        columns: dict[str, list[Value]] = {
            n: [k[i] for k in self.rows] for i, n in enumerate(self.labels)
        }
        for metric in self._metrics():
            values = [row.get(metric) for row in self.rows.values()]
            has_text = any(isinstance(value, str) for value in values)
            columns[metric] = [str(v) if has_text and v is not None else v for v in values]
            if any(papers := [self.published_value(key, metric) for key in self.rows]):
                columns[f"{metric}, published"] = [paper or None for paper in papers]
        return list(columns), [list(row) for row in zip(*columns.values(), strict=True)]

    def flat(self) -> dict[str, float]:
        """Every number, under a name such as table-5.4/cifar10/alexnet/thesis/accuracy."""
        return {
            "/".join([self.name, *labels, re.sub(r"\W+", "_", metric.lower()).strip("_")]): value
            for labels, metrics in self.rows.items()
            for metric, value in metrics.items()
            if isinstance(value, (int, float))
        }

    def csv(self) -> str:
        text = io.StringIO()
        writer = csv.writer(text, lineterminator="\n")
        writer.writerow(map(csv_text, [*self.labels, "metric", "measured", "published"]))
        for labels, metrics in self.rows.items():
            for metric, value in metrics.items():
                measured = f"{value:.6g}" if isinstance(value, float) else _shown(value, metric)
                row = [*labels, metric, measured, self.published_value(labels, metric)]
                writer.writerow(map(csv_text, row))
        return text.getvalue()

    def markdown(self, with_context: bool = True) -> str:
        grid = [[markdown_text(cell) for cell in row] for row in self._grid()]
        widths = _widths(grid)
        grid.insert(1, ["-" * width for width in widths])
        lines = ["| " + " | ".join(map(str.ljust, row, widths)) + " |" for row in grid]
        notes = [f"- {markdown_text(note)}" for note in self._notes(with_context)]
        return "\n".join([f"# {markdown_text(self.heading())}", "", *lines, "", *notes, ""])

    def latex(self) -> str:
        header, *body = (" & ".join(map(_latex_text, row)) + r" \\" for row in self._grid())
        columns = "l" * len(self.labels) + "r" * (len(self._grid()[0]) - len(self.labels))
        return "\n".join(
            [
                r"% Needs \usepackage{booktabs}",
                r"\begin{table}",
                rf"\caption{{{_latex_text(self.title)}}}",
                rf"\begin{{tabular}}{{{columns}}}",
                r"\toprule",
                header,
                r"\midrule",
                *body,
                r"\bottomrule",
                r"\end{tabular}",
                rf"\par\footnotesize {_latex_text(' '.join(self._notes(True)))}",
                r"\end{table}",
                "",
            ]
        )

    def heading(self) -> str:
        number = self.name.removeprefix("table-")
        return self.title if number == self.name else f"Table {number}: {self.title}"

    def _notes(self, with_context: bool) -> list[str]:
        source, columns = published().get(self.name, {}).get("source"), self._columns()
        is_cited = any(self.published_value(row, m) for row in self.rows for m in columns)
        cited = [f"Values in parentheses are published: {source}."] if is_cited else []
        hidden = [metric for metric in self._metrics() if metric not in columns]
        more = [f"{self.name}.csv also has: {'; '.join(hidden)}."] if hidden else []
        return [*cited, *self.notes, *more, *(self.context if with_context else self.context[:1])]

    def _metrics(self) -> list[str]:
        return list(dict.fromkeys(metric for metrics in self.rows.values() for metric in metrics))

    def _columns(self) -> list[str]:
        metrics = self._metrics()
        columns = metrics if self.shown is None else [m for m in self.shown if m in metrics]
        widths = _widths([list(map(markdown_text, row)) for row in self._cells(columns)])
        ends = list(accumulate(width + len(" | ") for width in widths))[len(self.labels) :]
        return columns[: max(1, sum(end < WIDTH for end in ends))]

    def _grid(self) -> list[list[str]]:
        return self._cells(self._columns())

    def _cells(self, columns: list[str]) -> list[list[str]]:
        grid = [[self.headings.get(name, name) for name in (*self.labels, *columns)]]
        for labels, metrics in self.rows.items():
            cells = []
            for metric in columns:
                paper = self.published_value(labels, metric)
                shown = _shown(metrics[metric], metric, self.decimals) if metric in metrics else ""
                cells.append(f"{shown} ({paper})" if paper else shown)
            grid.append([*labels, *cells])
        return grid


def counted(number: int, noun: str) -> str:
    """As in "1 epoch" and "2 epochs"."""
    return f"{number:,} {noun}{'s' * (number != 1)}"


def listed(items: Iterable[str]) -> str:
    """As in a sentence: "a, b and c"."""
    *others, last = list(items) or [""]
    return f"{', '.join(others)} and {last}" if others else last


def _widths(grid: list[list[str]]) -> list[int]:
    return [max(3, *map(len, column)) for column in zip(*grid, strict=True)]


def _leaves(node: dict[str, Any], depth: int) -> Iterator[tuple[Labels, dict[str, Any]]]:
    if depth == 0:
        yield (), node
        return
    for key, child in node.items():
        for labels, metrics in _leaves(child, depth - 1):
            yield (key, *labels), metrics


def _shown(value: Value, metric: str, decimals: int | None = None) -> str:
    if value is None:
        return NOT_RUN
    if not isinstance(value, float) or not math.isfinite(value):
        return str(value)
    if decimals or "accuracy" in metric or metric.endswith("(points)"):
        return f"{value:.{decimals or 2}f}"
    return f"{value:.0f}" if abs(value) >= 99.5 else f"{value:#.3g}"


def csv_text(text: str) -> str:
    """A spreadsheet runs a cell that begins like a formula, unless it begins with an apostrophe."""
    is_number = re.fullmatch(r"-[\d.]+(e[-+]?\d+)?", text)
    return (
        "'" + text if text.startswith(("=", "+", "-", "@", "\t", "\r")) and not is_number else text
    )


def markdown_text(text: str) -> str:
    return re.sub(r"([\\`*|<>\[\]&$~]|\b_|_\b)", r"\\\1", " ".join(text.split()))


def _latex_text(text: str) -> str:
    return "".join(_LATEX.get(character, character) for character in " ".join(text.split()))
