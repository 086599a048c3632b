"""Delimited text as people and spreadsheets save it."""

import csv
import io
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import takewhile

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from alsh.experiments.data.sources import Entry
from alsh.experiments.data.text_encodings import decode
from alsh.experiments.data.text_values import decimal_marks, is_number, readings
from alsh.experiments.errors import UserError

_LABEL_NAMES = ("label", "labels", "target", "class", "y")
_SNIFFED_LINES = 50
_NOT_DATA = re.compile(r"\s*#(\s|$)|\s*```\w*\s*$|\"?sep=.\"?$")  # comments, fences, Excel's hint
_SUMMARY = re.compile(r"((grand |sub)?totals?|sum|mean|average):?", re.IGNORECASE)
_OPEN_QUOTE = re.compile(r'(^|[,;|\t]) *"([^"]|"")*$')


@dataclass(frozen=True)
class TextTable:
    """The cells of a delimited file, as text."""

    source: Entry
    names: list[str] | None
    cells: pd.DataFrame
    lines: list[int]
    delimiter: str
    notes: list[str]  # what reading the cells had to assume

    @property
    def width(self) -> int:
        return self.cells.shape[1]

    def line_of(self, row: int | np.integer) -> int:
        return self.lines[row]

    def columns(self, wanted: Iterable[str | int], may_lack: bool = False) -> set[int]:
        """The places of the columns with these names or indices."""
        found = set()
        for each in (str(each).strip() for each in wanted):
            places = {i for i, n in enumerate(self.names or []) if n.casefold() == each.casefold()}
            if (
                not places
                and re.fullmatch(r"-?\d+", each)
                and -self.width <= int(each) < self.width
            ):
                places = {int(each) % self.width}
            if not places and not may_lack:
                valid = ", ".join([f"0 to {self.width - 1}", *(self.names or [])[:20]])
                raise UserError(f"{self.source} has no column {each!r}; choose from {valid}")
            found |= places
        return found

    def without(self, columns: set[int]) -> "TextTable":
        """The same table with fewer columns."""
        kept = [i for i in range(self.width) if i not in columns]
        if columns and len(kept) < 2:
            raise UserError(f"{self.source}: a label and at least one feature must remain")
        for column in columns:  # such a row would otherwise pass for data
            if _SUMMARY.fullmatch(str(self.cells.iloc[-1, column]).strip()):
                raise self._bad_cell(len(self.cells) - 1, column, "marks a summary row. Remove it")
        names = self.names and [self.names[i] for i in kept]
        return replace(self, names=names, cells=self.cells.iloc[:, kept])

    def label_column(self, label: str | int | None, default: str = "last") -> int:
        """`label` is a name, an index, "first" or "last"; None looks for a name such as `target`."""
        names = [name.casefold() for name in self.names or []]
        if label is None:
            likely = [name for name in names if name in _LABEL_NAMES]
            if len(likely) > 1:
                raise UserError(
                    f"{self.source}: {' or '.join(likely)} could be the label; name one"
                )
            label = likely[0] if likely else default
            if self.names and not likely:
                taken = self.names[0 if default == "first" else -1]
                self.notes.append(f"no column is named label, so the {default}, {taken}, is taken")
        if (wanted := str(label).strip().casefold()) in names:
            return names.index(wanted)
        index = {"first": 0, "last": -1}.get(str(label), label)
        if not isinstance(index, int) or not -self.width <= index < self.width:
            valid = ", ".join(["first", "last", f"0 to {self.width - 1}", *(self.names or [])[:20]])
            raise UserError(f"{self.source} has no label column {label!r}; choose from {valid}")
        return index % self.width

    def text(self, column: int) -> NDArray[np.str_]:
        values = self.cells.iloc[:, column].astype(str).str.strip().to_numpy(str)
        if (values == "").any():
            raise self._bad_cell(int((values == "").argmax()), column, "is empty")
        return values

    def is_numeric(self, column: int) -> bool:
        """By majority, so that one damaged value is an error and not a new class."""
        return bool(np.mean([is_number(value) for value in np.unique(self.text(column))]) > 0.5)

    def numbers(self, columns: Iterable[int]) -> NDArray[np.float32]:
        return np.stack([self._number_column(column) for column in columns], 1)

    def _number_column(self, column: int) -> NDArray[np.float32]:
        cells = self.cells.iloc[:, column]
        if cells.dtype.kind not in "iuf":
            cells = self._spelled_numbers(column)
        with np.errstate(over="ignore"):
            values = cells.to_numpy(np.float32)
        if not np.isfinite(values).all():
            raise self._bad_cell(
                int(np.isfinite(values).argmin()), column, "is not a finite number"
            )
        return values

    def _spelled_numbers(self, column: int) -> pd.Series:
        """1,500 follows the rest of its column, or else of the file. Words become NaN."""
        cells = pd.Series(self.text(column))
        found = {text: readings(text) for text in cells.unique()}
        if not any(found.values()):
            raise self._bad_cell(
                0,
                column,
                "is text, as is the whole column. Features must be numbers: encode the column, "
                "name it as the label, or leave it out with --ignore (in a study: own.ignore)",
            )
        marks = decimal_marks(found)
        if len(marks) > 1:
            row = next(i for i, text in enumerate(cells) if list(found[text]) == [","])
            raise self._bad_cell(row, column, "has a decimal comma, and others have a point")
        unclear = next((text for text in found if len(set(found[text].values())) > 1), None)
        if marks or unclear is None:
            mark = min(marks, default=".")
        elif len(self._marks) == 1:
            (mark,) = self._marks
        elif "," in unclear and self.delimiter != ";":
            raise self._bad_cell(
                int((cells == unclear).argmax()),
                column,
                "has a comma that could mark decimals or thousands. Write it without one",
            )
        else:
            mark = "," if "," in unclear else "."
        if unclear is not None and mark not in unclear:
            self.notes.append(
                f"column {self._name(column)}: {unclear} is read as {found[unclear][mark]:.0f}, "
                f"since other numbers mark decimals with {mark!r}"
            )
        return cells.map({text: values.get(mark, np.nan) for text, values in found.items()})

    @cached_property
    def _marks(self) -> set[str]:
        return decimal_marks(map(str, pd.unique(self.cells.to_numpy(object).ravel())))

    def _name(self, column: int) -> str:
        return self.names[column] if self.names else str(column + 1)

    def _bad_cell(self, row: int, column: int, cause: str) -> UserError:
        name = self._name(column)
        value = str(self.cells.iloc[row, column])
        return UserError(
            f"{self.source}, line {self.line_of(row)}, column {name}: {value!r} {cause}"
        )


def read_text_table(entry: Entry, text: str | None = None) -> TextTable:
    text = decode(entry)[0] if text is None else text
    numbered = [
        (number, line.strip(" "))
        for number, line in _records(text)
        if line.strip(' \t,;|"') and not _NOT_DATA.match(line)
    ]
    if not numbered:
        raise UserError(f"{entry} is not a table: it is empty")
    delimiter, width = _sniff(entry, [line for _, line in numbered[:_SNIFFED_LINES]])
    names = None
    for start, (_, line) in enumerate(numbered):
        fields = _fields(line, delimiter)
        numbers = sum(map(is_number, fields))
        if numbers > 0 and (len(fields) == width or numbers * 2 > len(fields)):
            if start == 0 and _is_numbered_header(fields):
                names = fields
                continue
            break
        if len(fields) == width and sum(map(bool, fields)) > 1:  # a title has fewer
            names = fields
    else:
        raise UserError(f"{entry} holds no rows of numbers")
    above = _fields(numbered[start - 1][1], delimiter) if start and delimiter != " " else []
    if names is None and len(above) >= max(2, width - 1):
        raise UserError(
            f"{entry}, line {numbered[start - 1][0]}: the header has {len(above)} names, and the "
            f"rows have {width} values"
            + (f"; is the column {above[-1]} empty?" if len(above) > width else "")
        )
    rows = [_without_end(line, delimiter) for _, line in numbered[start:]]
    lines = [number for number, _ in numbered[start:]]
    for number, row in zip(lines, rows, strict=True):
        found = (
            len(_fields(row, delimiter))
            if '"' in row or delimiter == " "
            else row.count(delimiter) + 1
        )
        if found != width:
            raise UserError(
                f"{entry}, line {number}: {found} values, where other lines have {width}"
            )
    cells = _parse(entry, rows, delimiter, as_text=False)
    spelled = cells.select_dtypes(exclude="number")
    if any(spelled[name].astype(str).str.contains(r"\d,\d").any() for name in spelled):
        cells = _parse(entry, rows, delimiter, as_text=True)  # 1.500 may now mean thousands
    if names is not None and not names[0]:  # the unnamed index that pandas and R write
        names, cells = names[1:], cells.iloc[:, 1:]
    return TextTable(entry, names, cells, lines, delimiter, [])


def _records(text: str) -> Iterator[tuple[int, str]]:
    """Numbered lines, joined where a quoted value runs over a line break."""
    lines, start = text.split("\n"), 0
    while start < len(lines):
        end = start
        if lines[start].count('"') % 2 and _OPEN_QUOTE.search(lines[start]):
            near = range(start + 1, min(start + _SNIFFED_LINES, len(lines)))
            closing = next((i for i in near if lines[i].count('"') % 2), start)
            end = start if _OPEN_QUOTE.search(lines[closing]) else closing
        yield start + 1, " ".join(lines[start : end + 1])
        start = end + 1


def _parse(entry: Entry, rows: list[str], delimiter: str, as_text: bool) -> pd.DataFrame:
    try:
        return pd.read_csv(
            io.StringIO("\n".join(rows)),
            sep=r"\s+" if delimiter == " " else delimiter,
            header=None,
            dtype=str if as_text else None,
            na_filter=False,
            skipinitialspace=delimiter != "\t",
            low_memory=False,
        )
    except pd.errors.ParserError as error:
        raise UserError(f"cannot read {entry}: {str(error).strip()}") from error


def _is_numbered_header(fields: list[str]) -> bool:
    """0, 1, 2 and so on, as pandas names columns that have no names."""
    numbers = [field for field in fields if is_number(field)]
    named = [field for field in fields if field.casefold() in _LABEL_NAMES]
    return len(numbers) >= (2 if named else 4) and numbers == [str(i) for i in range(len(numbers))]


def _without_end(line: str, delimiter: str) -> str:
    return line.rstrip(delimiter + " ")


def _fields(line: str, delimiter: str) -> list[str]:
    if delimiter == " ":
        return line.split()
    reader = csv.reader([_without_end(line, delimiter)], delimiter=delimiter, skipinitialspace=True)
    return [field.strip() for field in next(reader)]


def _sniff(entry: Entry, lines: list[str]) -> tuple[str, int]:
    """The first delimiter that gives most lines one width. Commas come late: they may be decimal.

    One that gives a header that width too comes first, since a remark can hold any other.
    """
    fitting = []
    for delimiter in "\t;|, ":
        rows = [_fields(line, delimiter) for line in lines]
        widths = Counter(len(row) for row in rows if any(map(is_number, row)))
        width, count = widths.most_common(1)[0] if widths else (0, 0)
        if width < 2 or 2 * count < widths.total():
            continue
        above = takewhile(lambda row: not any(map(is_number, row)), rows)
        if delimiter != " " and width in map(len, above):
            return delimiter, width
        inner_space = any(" " in field and is_number(field.split()[0]) for field in rows[-1])
        if not (delimiter == "," and inner_space):
            fitting.append((delimiter, width))
    if fitting:
        return fitting[0]
    if len(lines) == 1:
        raise UserError(f"{entry} is not a table: it has one line, and no rows of numbers below it")
    raise UserError(
        f"{entry} is not a table: no delimiter gives its lines the same numeric columns"
    )
