"""Labelled rows from a LIBSVM or CSV file."""

import io
import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from alsh.experiments.data.images import held_out
from alsh.experiments.data.sources import Entry, listing
from alsh.experiments.data.text_encodings import decode
from alsh.experiments.data.text_tables import read_text_table
from alsh.experiments.data.text_values import unify_labels
from alsh.experiments.errors import UserError

TASKS = ("auto", "classification", "regression")
LARGEST_TABLE = 2**30  # values, once a sparse file is made dense
_LIBSVM_ROW = re.compile(r"^[ \t]*[-+.\deE]+[ \t]+(qid:\d+[ \t]+)?\d+:[-+.\d]", re.MULTILINE)
_MOST_CLASSES = 20  # for `auto`: more distinct numbers than this mean regression


@dataclass(frozen=True)
class Rows:
    """The features and targets of one part of a table."""

    features: NDArray[np.float32]
    targets: NDArray[Any]  # class indices, or float32 values

    def __len__(self) -> int:
        return len(self.targets)

    def __getitem__(self, rows: Any) -> "Rows":
        return Rows(self.features[rows], self.targets[rows])


@dataclass(frozen=True)
class TabularSet:
    """A tabular data set, with its training and test rows."""

    layout: str
    train: Rows
    test: Rows
    class_names: list[str] | None  # None for regression
    notes: list[str]


@dataclass(frozen=True)
class _File:
    layout: str
    rows: Rows
    notes: list[str]
    feature_names: list[str] | None = None  # in lower case
    label_name: str | None = None


def read_rows(path: Path, label: str | int | None = None) -> Rows:
    """One file as it is, with its labels unchanged."""
    return _read_file(path, label).rows


def load_tabular(
    path: Path,
    test_path: Path | None = None,
    task: str = "auto",
    label: str | int | None = None,
    ignore: Sequence[str | int] = (),
) -> TabularSet:
    """`ignore` has the names or indices of columns to leave out, such as ids and remarks."""
    if task not in TASKS:
        raise UserError(f"task must be one of {', '.join(TASKS)}, not {task!r}")
    file = _read_file(path, label, ignore=ignore)
    rows, notes = file.rows, file.notes
    if test_path is not None:
        test_file = _read_file(test_path, label, file.label_name, ignore, may_lack=True)
        rows, notes = _joined(file, test_file, test_path), notes + test_file.notes
    textual = rows.targets.dtype.kind == "U"
    if textual:
        spelling, merged = unify_labels(rows.targets.tolist())
        rows = Rows(rows.features, np.array([spelling[text] for text in rows.targets.tolist()]))
        notes = notes + merged
    values, indices = np.unique(rows.targets, return_inverse=True)
    if task == "auto":
        few = (
            textual or len(values) == 2 or (len(values) <= _MOST_CLASSES and not (values % 1).any())
        )
        task = "classification" if few else "regression"
    if task == "regression" and textual:
        raise UserError(f"{path}: regression needs numeric labels, not {str(values[0])!r}")
    if len(values) < 2:
        raise UserError(f"{path}: every row has the label {values[0]}; is that the right column?")
    names = None
    if task == "classification":
        rows = Rows(rows.features, indices)
        names = [str(value) if textual else f"{value:g}" for value in values]
    if test_path is None:
        train, test = held_out(indices if names else np.zeros(len(rows), np.int64))
        notes = [*notes, "no test file: a fixed random fifth of the rows is held out"]
        return TabularSet(file.layout, rows[train], rows[test], names, notes)
    count = len(file.rows)
    if names and (unseen := np.setdiff1d(indices[count:], indices[:count])).size:
        raise UserError(f"{test_path} has the label {names[unseen[0]]}, which {path} lacks")
    return TabularSet(file.layout, rows[:count], rows[count:], names, notes)


def _joined(train: _File, test: _File, test_path: Path) -> Rows:
    parts = [train.rows.features, test.rows.features]
    widths = [part.shape[1] for part in parts]
    if train.layout == test.layout == "LIBSVM":  # a sparse file may never use its last features
        parts = [np.pad(part, ((0, 0), (0, max(widths) - part.shape[1]))) for part in parts]
    elif widths[0] != widths[1]:
        hint = "; does it lack labels?" if widths[1] == widths[0] - 1 else ""
        raise UserError(f"{test_path} has {widths[1]} features, and training has {widths[0]}{hint}")
    ours, theirs = train.feature_names, test.feature_names
    if ours and theirs and ours != theirs:
        if odd := sorted(set(ours) ^ set(theirs)):
            raise UserError(
                f"{test_path} has other column names than the training file ({', '.join(odd[:5])})"
            )
        if len(set(ours)) < len(ours):
            raise UserError(f"{test_path} has its columns in another order, and their names repeat")
        parts[1] = parts[1][:, [theirs.index(name) for name in ours]]
    return Rows(np.concatenate(parts), np.concatenate([train.rows.targets, test.rows.targets]))


def _read_file(
    path: Path,
    label: str | int | None,
    label_name: str | None = None,
    ignore: Sequence[str | int] = (),
    may_lack: bool = False,
) -> _File:
    """`label_name` is the training file's label column, which a test file may have elsewhere."""
    with listing(path) as entries:
        if len(entries) != 1:
            raise UserError(f"{path} holds {len(entries)} files; name one LIBSVM or CSV file")
        entry, (text, notes) = entries[0], decode(entries[0])
    if first := _LIBSVM_ROW.search(text, 0, 2**16):
        if ignore:
            raise UserError(f"{path} is a LIBSVM file; only a CSV file's columns can be left out")
        return _File("LIBSVM", _read_libsvm(entry, text, text.count("\n", 0, first.start())), [])
    table = read_text_table(entry, text)
    dropped = table.columns(ignore, may_lack)
    if isinstance(label, int) and label >= 0:  # it counts the file's own columns
        if label in dropped:
            raise UserError(f"{path}: column {label} is the label, and cannot be left out")
        label -= sum(column < label for column in dropped)
    table = table.without(dropped)
    names = [name.casefold() for name in table.names or []]
    column = table.label_column(label_name if names.count(label_name or "") == 1 else label)
    features = table.numbers(i for i in range(table.width) if i != column)
    targets = table.numbers([column])[:, 0] if table.is_numeric(column) else table.text(column)
    label_name = names.pop(column) if names else None
    return _File("CSV", Rows(features, targets), notes + table.notes, names, label_name)


def _read_libsvm(entry: Entry, text: str, first_row: int) -> Rows:
    from sklearn.datasets import load_svmlight_file

    lines = text.split("\n")
    for i in range(first_row):  # a title goes; a row with no features stays
        lines[i] = lines[i] if re.fullmatch(r"\s*[-+.\d]+\s*", lines[i]) else ""

    def parse(some: list[str]) -> tuple[Any, NDArray[np.float64]]:
        content = io.BytesIO("\n".join(some).encode())
        features, labels = load_svmlight_file(content, dtype=np.float32, zero_based=True)
        if not (np.isfinite(features.data).all() and np.isfinite(labels).all()):
            raise ValueError("a value is not a finite number")
        return features, labels

    try:
        features, labels = parse(lines)
    except (ValueError, OverflowError) as error:
        low, high = 0, len(lines)  # the parser does not say where, so bisect
        while high - low > 1:
            middle = (low + high) // 2
            try:
                parse(lines[low:middle])
                low = middle
            except (ValueError, OverflowError):
                high = middle
        raise UserError(f"{entry}, line {high}: not a LIBSVM row ({error})") from error
    if features.shape[0] * features.shape[1] > LARGEST_TABLE:
        raise UserError(f"{entry} claims {features.shape} values; the limit is {LARGEST_TABLE}")
    one_based = not (features.indices == 0).any()
    return Rows(features[:, int(one_based) :].toarray(), labels.astype(np.float32))
