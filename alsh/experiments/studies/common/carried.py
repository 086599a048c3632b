"""For the records and programs of releases up to 0.3.0, which had no cells that add up."""

from pathlib import Path
from typing import Any

from alsh.experiments.errors import UserError
from alsh.experiments.harness.setup import StudySetup
from alsh.experiments.reports.build import Context, record_path
from alsh.experiments.storage import read_record


def stored_record(setup: StudySetup, study: str) -> tuple[dict[str, Any], Context]:
    """The study's present record, and how its retrained rows were made."""
    path = record_path(Path(setup.cfg.paths.results), study)
    if not path.exists():
        raise UserError(
            f"studies.{study}.retrain=false keeps the retrained rows of {path}, which is missing"
        )
    record = read_record(path)
    return record, record.get("retrained_with", record["context"])


def carried_note(context: Context) -> str:
    return (
        "The retrained rows have dense models of their own, trained by the same recipe. They are from "
        f"alsh {context['versions']['alsh']} on {context['hardware']}: {context['command']}"
    )
