"""Where a study's cells are kept, so that they add up and none is ever overwritten."""

import shutil
from collections.abc import Sequence
from pathlib import Path
from typing import Any
from urllib.parse import quote

from alsh.experiments.catalog import REPORTS
from alsh.experiments.harness.cell import Cell
from alsh.experiments.harness.variants import changes, remove_outputs
from alsh.experiments.reports.build import Context, build_report, record_path
from alsh.experiments.reports.cells import Result, cell_name, read_cells
from alsh.experiments.storage import STUDY_VERSION, fingerprint, read_record, write_record

# These choose cells, or say where files are. Any other override changes what a cell is.
_CHOOSING = ("seed", "data", "model", "selector", "model.weights")
_CHOOSING_GROUPS = ("studies.cells.", "studies.imagenet.")
_CHOOSING_IN_A_STUDY = ("datasets", "models", "selectors", "methods", "cells", "seeds", "control")


class CellStore:
    """The cells of one study in one folder of results. Nothing is written before the first `put`."""

    def __init__(self, results: Path, study: str, context: Context, cells: Sequence[Cell]) -> None:
        """Cells go to `results`, unless that has the profile's own and these are not like them."""
        self.study, self.context, self.folder = study, context, results
        self._must_clear, self._planned = False, [cell.name for cell in cells]
        if not record_path(results, study).exists():
            return
        stored = read_record(record_path(results, study))["context"]
        if _protocol(stored) == _protocol(context) and self._has_the_inputs_of(cells):
            return
        if _protocol(stored)[1]:
            self._must_clear = True
        else:
            inputs = {"/".join(_pair(cell.labels)): cell.inputs for cell in cells}
            self.folder = _variant(results, context)
            if not self._has_the_inputs_of(cells) or _protocol(stored) == _protocol(context):
                self.folder = _variant(results, context, inputs)

    def results(self) -> dict[str, Result]:
        """By name. Read anew each time, as another process may be adding some."""
        found = [] if self._must_clear else _read(self.folder, self.study)
        return {cell_name(result): result for result in found}

    def put(self, result: Result, is_update: bool = False) -> None:
        """What it displaces, or was trained from another kind of dense model, goes to replaced/."""
        if self._must_clear:
            self._move_to_variant()
        self._write_record()
        for name, old in self.results().items():
            if (name == cell_name(result) and not is_update) or _starts_differ(old, result):
                file = self._file(old)
                kept = file.parent / "replaced" / f"{file.stem}-{fingerprint(old)}.json"
                self._write(old, kept)
                file.unlink()
                print(f"The earlier {name} is now {kept}", flush=True)
        self._write(result)

    def _write_record(self) -> None:
        """It lists the cells that were asked for. One of version 1 first becomes files of cells."""
        path = record_path(self.folder, self.study)
        stored = read_record(path) if path.exists() else {"context": self.context}
        if stored.get("format_version") == 1:
            for old in _read(self.folder, self.study):
                self._write(old)
        planned = sorted({*stored.get("planned", []), *self._planned})
        if planned != stored.get("planned"):
            record = {"study": self.study, "context": stored["context"], "planned": planned}
            write_record(path, record, STUDY_VERSION)

    def _file(self, result: Result) -> Path:
        name = quote(cell_name(result).replace("/", "+"), safe="+")
        return record_path(self.folder, self.study).with_suffix("") / f"{name}.json"

    def _write(self, result: Result, path: Path | None = None) -> None:
        write_record(path or self._file(result), {"study": self.study, **result}, STUDY_VERSION)

    def _has_the_inputs_of(self, cells: Sequence[Cell]) -> bool:
        ours = {_pair(cell.labels): cell.inputs for cell in cells}
        return all(
            ours.get(_pair(result), {}).get(kind, digest) == digest
            for result in self.results().values()
            for kind, digest in result.get("inputs", {}).items()
        )

    def _move_to_variant(self) -> None:
        path = record_path(self.folder, self.study)
        content = _read(self.folder, self.study)
        aside = _variant(self.folder, read_record(path)["context"], content)
        record_path(aside, self.study).parent.mkdir(parents=True, exist_ok=True)
        if path.with_suffix("").exists():
            cells = record_path(aside, self.study).with_suffix("")
            shutil.copytree(path.with_suffix(""), cells, dirs_exist_ok=True)
        path.replace(record_path(aside, self.study))
        shutil.rmtree(path.with_suffix(""), ignore_errors=True)
        self._must_clear = False
        remove_outputs(self.folder, build_report(aside, self.study, aside, draw=True))
        print(f"The {self.study} in {self.folder} measured something else. It is now in {aside}")


def _read(folder: Path, study: str) -> list[Result]:
    if not (path := record_path(folder, study)).exists():
        return []
    record = read_record(path)
    if record["format_version"] < STUDY_VERSION:
        return list(REPORTS[study].load().runs_of(record))
    return read_cells(path)


def _pair(labels: Any) -> tuple[str, str]:
    return labels["dataset"], labels["model"]


def _starts_differ(old: Result, new: Result) -> bool:
    if _pair(old) != _pair(new) or "config" not in old:
        return False
    parts = ("data", "model", "baseline", "warm_up")
    return old["schedule"] == new["schedule"] and any(
        old["config"].get(part) != new["config"].get(part) for part in parts
    )


def _protocol(context: Context) -> tuple[str, dict[str, str]]:
    def chooses(key: str) -> bool:
        in_a_study = key.startswith("studies.") and key.split(".")[-1] in _CHOOSING_IN_A_STUDY
        return key in _CHOOSING or key.startswith(_CHOOSING_GROUPS) or in_a_study

    return context["profile"], {k: v for k, v in changes(context).items() if not chooses(k)}


def _variant(results: Path, context: Context, *more: Any) -> Path:
    return results / "variants" / fingerprint([*_protocol(context), *more])
