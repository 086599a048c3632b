"""Delimited text as people and spreadsheets save it."""

import codecs
import csv
import io
import re
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from alsh.experiments.data.sources import Entry
from alsh.experiments.errors import UserError

_LABEL_NAMES = ("label", "labels", "target", "class", "y")
_NUMBER = re.compile(r"[-+]?(\d+[.,]?\d*|[.,]\d+)([eE][-+]?\d+)?")
_GROUPED = re.compile(r"[-+]?[1-9]\d{0,2},\d{3}")
_SNIFFED_LINES = 50


def decode(entry: Entry) -> str:
    content = entry.read()
    if content.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        encodings = ["utf-32"]
    elif content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        encodings = ["utf-16"]
    elif b"\0" in content[:2]:
        encodings = ["utf-16-be" if content[0] == 0 else "utf-16-le"]
    else:  # numbers read alike in every code page, and labels only have to stay distinct
        encodings = ["utf-8-sig", "latin-1"]
    for encoding in encodings:
        try:
            text = content.decode(encoding)
        except UnicodeDecodeError:
            continue
        if "\0" not in text:
            text = text.replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a")
            return text.replace("\N{MINUS SIGN}", "-").replace("\N{NO-BREAK SPACE}", " ")
    raise UserError(f"{entry} is not text, or is cut off in the middle of a character")


@dataclass(frozen=True)
class TextTable:
    source: Entry
    names: list[str] | None
    cells: pd.DataFrame
    lines: list[int]
    delimiter: str

    @property
    def width(self) -> int:
        return self.cells.shape[1]

    def line_of(self, row: int | np.integer) -> int:
        return self.lines[row]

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
        if str(label).casefold() in names:
            return names.index(str(label).casefold())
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
            cells = pd.Series(self.text(column))
            with_comma = cells[cells.str.contains(",")]
            grouped = len(with_comma) and with_comma.str.fullmatch(_GROUPED).all()
            if len(with_comma) and (
                cells.str.contains(".", regex=False).any() or (grouped and self.delimiter != ";")
            ):
                raise self._bad_cell(
                    with_comma.index[0], column, "has a comma that could mark decimals or thousands"
                )
            cells = pd.to_numeric(cells.str.replace(",", "."), errors="coerce")
        with np.errstate(over="ignore"):
            values = cells.to_numpy(np.float32)
        if not np.isfinite(values).all():
            raise self._bad_cell(
                int(np.isfinite(values).argmin()), column, "is not a finite number"
            )
        return values

    def _bad_cell(self, row: int, column: int, cause: str) -> UserError:
        name = self.names[column] if self.names else column + 1
        value = str(self.cells.iloc[row, column])
        return UserError(
            f"{self.source}, line {self.line_of(row)}, column {name}: {value!r} {cause}"
        )


def is_number(text: str) -> bool:
    return _NUMBER.fullmatch(text.strip()) is not None


def read_text_table(entry: Entry, text: str | None = None) -> TextTable:
    text = decode(entry) if text is None else text
    numbered = [
        (number, line.strip(" "))
        for number, line in enumerate(text.split("\n"), start=1)
        if line.strip(' \t,;|"') and not re.match(r"\s*#(\s|$)|sep=.$", line)
    ]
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
    try:
        cells = pd.read_csv(
            io.StringIO("\n".join(rows)),
            sep=r"\s+" if delimiter == " " else delimiter,
            header=None,
            na_filter=False,
            skipinitialspace=delimiter != "\t",
            low_memory=False,
        )
    except pd.errors.ParserError as error:
        raise UserError(f"cannot read {entry}: {str(error).strip()}") from error
    if names is not None and not names[0]:  # the unnamed index that pandas and R write
        names, cells = names[1:], cells.iloc[:, 1:]
    return TextTable(entry, names, cells, lines, delimiter)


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
    """The first delimiter that gives most lines one width. Commas come late: they may be decimal."""
    for delimiter in "\t;|, ":
        rows = [_fields(line, delimiter) for line in lines]
        widths = Counter(len(row) for row in rows if any(map(is_number, row)))
        if widths:
            width, count = widths.most_common(1)[0]
            inner_space = any(" " in field and is_number(field.split()[0]) for field in rows[-1])
            if width > 1 and 2 * count >= widths.total() and not (delimiter == "," and inner_space):
                return delimiter, width
    raise UserError(
        f"{entry} is not a table: no delimiter gives its lines the same numeric columns"
    )
