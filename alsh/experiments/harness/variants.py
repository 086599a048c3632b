"""Keeps a narrowed or overridden study from taking the place of the profile's full result."""

import shlex
from pathlib import Path

from alsh.experiments.config.composing import by_key
from alsh.experiments.reports.build import Context, record_path
from alsh.experiments.storage import fingerprint, read_record

# These say where and on what a study runs, and not what it measures.
_NEUTRAL = (
    *("profile=", "device=", "checkpoint_seconds=", "data.root=", "data.download="),
    *("studies.selection.retrain=", "studies.frontier.retrain="),
)
_NEUTRAL_GROUPS = ("paths.", "wandb.", "search.", "--config-dir")


def folder_for(results: Path, study: str, context: Context) -> Path:
    """`results`, unless that would put a changed study in the place of a full one."""
    path, changes = record_path(results, study), _changes(context)
    if not path.exists():
        return results
    stored = read_record(path)["context"]
    # A file of weights stands in for the download, so that table is a full one too.
    is_full = all(
        key.startswith(("model.weights", "studies.imagenet.")) for key in _changes(stored)
    )
    if not is_full or (
        stored["profile"] == context["profile"] and changes in ({}, _changes(stored))
    ):
        return results
    return results / "variants" / fingerprint([context["profile"], changes])


def _changes(context: Context) -> dict[str, str]:
    words = shlex.split(context["command"])[3:]  # after `alsh reproduce STUDY`
    return by_key(w for w in words if not w.lstrip("+").startswith(_NEUTRAL + _NEUTRAL_GROUPS))
