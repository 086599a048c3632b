"""Where a study's result goes, so that it never overwrites one that measured something else."""

import shlex
from pathlib import Path
from typing import Any

from alsh.experiments.config.composing import by_key
from alsh.experiments.reports.build import Context, build_report, record_path
from alsh.experiments.reports.output import Output
from alsh.experiments.storage import fingerprint, read_record, write_record, write_text

# These say where and on what a study runs, and not what it measures.
_NEUTRAL = (
    *("profile=", "device=", "checkpoint_seconds=", "data.root=", "data.download="),
    *("studies.selection.retrain=", "studies.frontier.retrain="),
)
_NEUTRAL_GROUPS = ("paths.", "wandb.", "search.", "--config-dir")


def folder_for(results: Path, study: str, context: Context) -> Path:
    """`results`, unless that would put a changed study in the place of a full one."""
    if not (path := record_path(results, study)).exists():
        return results
    stored = read_record(path)["context"]
    # A file of weights stands in for the download, so that table is a full one too.
    is_full = all(key.startswith(("model.weights", "studies.imagenet.")) for key in changes(stored))
    is_as_full = stored["profile"] == context["profile"] and changes(context) in (
        {},
        changes(stored),
    )
    return results if is_as_full or not is_full else _variant(results, context)


def store(folder: Path, study: str, record: dict[str, Any]) -> None:
    """A stored result of other settings, data or hardware first moves to a folder of its own."""
    path, context, aside = record_path(folder, study), record["context"], None
    if path.exists():
        stored = read_record(path)["context"]
        known: Any = {"inputs": context["inputs"]} | stored  # older records do not say
        if _variant(folder, known) != _variant(folder, context):
            aside = _variant(folder, stored)
            write_text(record_path(aside, study), path.read_text())
    write_record(path, record)
    if aside is None:
        return
    print(f"The {study} that was in {folder} measured something else. It is now in {aside}")
    remove_outputs(folder, build_report(aside, study, aside, draw=True))


def remove_outputs(folder: Path, report: Output) -> None:
    """The tables and figures that `report` has written elsewhere."""
    for item in report.shown:
        for suffix in (".png", ".pdf") if item.file.endswith(".png") else (".md", ".csv", ".tex"):
            (folder / item.file).with_suffix(suffix).unlink(missing_ok=True)


def changes(context: Context) -> dict[str, str]:
    """The overrides of its command that change what is measured."""
    words = shlex.split(context["command"])[3:]  # after `alsh reproduce STUDY`
    return by_key(w for w in words if not w.lstrip("+").startswith(_NEUTRAL + _NEUTRAL_GROUPS))


def _variant(results: Path, context: Context) -> Path:
    measured = [context["profile"], changes(context), context["hardware"], context.get("inputs")]
    return results / "variants" / fingerprint(measured)
