"""Rebuilds tables and figures from raw records, with no training."""

from collections.abc import Sequence
from pathlib import Path
from typing import TypedDict

from alsh.experiments.catalog import CATALOG, STUDIES, THESIS
from alsh.experiments.config import BUILT_IN, Source, choices, load_config
from alsh.experiments.errors import UserError
from alsh.experiments.harness.output import Output
from alsh.experiments.harness.tables import Table
from alsh.experiments.storage import read_record


class Context(TypedDict):
    """How a record was made."""

    profile: str
    differences: str
    hardware: str
    versions: dict[str, str]
    seed: int
    command: str


def record_path(results: Path, study: str) -> Path:
    return results / "records" / f"{study}.json"


def report_study(
    results: Path, study: str, into: Path | None = None, draw: bool = True
) -> list[Table]:
    record = read_record(record_path(results, study))
    out = Output(into or results, _context_lines(record["context"], study), draw)
    CATALOG[study].load().report(record, out)
    return out.tables


def report_all(
    results: Path, profile: str, into: Path | None = None, draw: bool = True
) -> list[str]:
    """Returns the studies that have records. A thesis table without one is marked as not run."""
    done = [study for study in STUDIES if record_path(results, study).exists()]
    for study in done:
        report_study(results, study, into, draw)
    for study, (first, *_) in THESIS.items():
        if study not in done and first.startswith("table-"):
            command = f"Profile {profile}. To measure it: alsh reproduce {study} profile={profile}"
            Output(into or results, [command]).table(Table.not_run(first))
    return done


def report_profiles(overrides: Sequence[str], source: Source = BUILT_IN) -> None:
    """The profile or folder that the overrides name, or else every profile that has results."""
    configs = [load_config(overrides, source)]
    if not overrides and source.name == BUILT_IN.name:
        configs = [load_config([f"profile={name}"], source) for name in choices("profile", source)]
        configs = [cfg for cfg in configs if Path(cfg.paths.results).is_dir()]
    if not configs:
        raise UserError("there are no results here yet; make some with `alsh reproduce`")
    for cfg in configs:
        done = report_all(Path(cfg.paths.results), cfg.profile.name)
        print(f"{cfg.paths.results}: {', '.join(done) or 'no records, so every cell says not run'}")


def _context_lines(context: Context, study: str) -> list[str]:
    versions = ", ".join(f"{name} {number}" for name, number in context["versions"].items())
    differences = f" {context['differences']}" if study in THESIS else ""
    return [
        f"Profile {context['profile']}.{differences}",
        f"Hardware: {context['hardware']}. Versions: {versions}.",
        f"Seed {context['seed']}; repeated trials count up from it. Command: {context['command']}",
    ]
