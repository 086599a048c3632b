"""Rebuilds tables and figures from raw records, with no training."""

from collections.abc import Sequence
from pathlib import Path
from typing import NotRequired, TypedDict

from alsh.experiments.catalog import REPORTS, THESIS
from alsh.experiments.commit import short_commit
from alsh.experiments.config.composing import BUILT_IN, Source, choices
from alsh.experiments.config.loading import load_config
from alsh.experiments.config.usage import Usage
from alsh.experiments.errors import UserError
from alsh.experiments.reports.cells import not_run, provenance, read_cells
from alsh.experiments.reports.index import HEADER, MARK, Row, profile_section
from alsh.experiments.reports.output import Output
from alsh.experiments.reports.tables import Table, listed
from alsh.experiments.storage import read_record, write_text


class Context(TypedDict):
    """How a record was made."""

    profile: str
    differences: str
    hardware: str
    versions: dict[str, str]
    seed: int
    command: str
    commit: NotRequired[str | None]
    trained_at: NotRequired[list[str | None]]  # the commits of stored work, if any is another
    inputs: NotRequired[str]  # a digest of the settings, data, weights and code that it used


def record_path(results: Path, study: str) -> Path:
    return results / "records" / f"{study}.json"


def report_study(
    results: Path, study: str, into: Path | None = None, draw: bool = True
) -> list[Table]:
    return build_report(results, study, into or results, draw).tables


def build_report(results: Path, study: str, into: Path | None, draw: bool) -> Output:
    """The tables and figures of one stored record, written to `into` unless that is None."""
    record = read_record(record_path(results, study))
    profile, *made = _context_lines(record["context"], study)
    missing = []
    if record["format_version"] > 1:  # its cells lie beside it, and say how each was made
        record["runs"] = read_cells(record_path(results, study))
        missing = not_run(record.get("planned", []), record["runs"])
        made = provenance(record["runs"])
    out = Output(into, [profile, *missing], draw, provenance=made)
    REPORTS[study].load().report(record, out)
    return out


def report_all(
    results: Path, profile: str, into: Path | None = None, draw: bool = True
) -> list[str]:
    """Returns the studies that have records. A thesis table without one is marked as not run."""
    done = [study for study in REPORTS if record_path(results, study).exists()]
    for study in done:
        report_study(results, study, into, draw)
    for study in THESIS:
        if study not in done:
            _not_run(study, profile, into or results)
    return done


def _not_run(study: str, profile: str, into: Path | None) -> Output:
    command = f"Profile {profile}. To measure it: alsh reproduce {study} profile={profile}"
    out = Output(into, [command])
    for name in THESIS[study][:1]:
        if name.startswith("table-"):
            out.table(Table.not_run(name), "Not run; it shows the published values.")
    return out


def results_index(root: Path, source: Source = BUILT_IN) -> str:
    """README.md for the folder that holds each profile's results."""
    profiles = [name for name in choices("profile", source) if (root / name).is_dir()]
    sections = []
    for profile in [name for name in profiles if name != "quick"] or profiles:  # git ignores quick
        rows = []
        for study in REPORTS.values():
            if (path := record_path(root / profile, study.name)).exists():
                out = build_report(root / profile, study.name, None, False)
                rows.append(Row(study, out.shown, read_record(path)["context"]["command"]))
            elif study.name in THESIS:
                shown = _not_run(study.name, profile, None).shown
                shown = [item for item in shown if (root / profile / item.file).exists()]
                rows.append(Row(study, shown, "", was_run=False))
        differences = load_config([f"profile={profile}"], source).profile.differences
        sections.append(profile_section(profile, differences, rows))
    return "\n".join([HEADER, *sections])


def report_profiles(overrides: Sequence[str], source: Source = BUILT_IN) -> None:
    """The profile or folder that the overrides name, or else every profile that has results."""
    configs = [load_config(overrides, source)]
    Usage(overrides).check("`alsh report`")
    if not overrides and source.name == BUILT_IN.name:
        configs = [load_config([f"profile={name}"], source) for name in choices("profile", source)]
        configs = [cfg for cfg in configs if Path(cfg.paths.results).is_dir()]
    if not configs:
        raise UserError("there are no results here yet; make some with `alsh reproduce`")
    for cfg in configs:
        done = report_all(Path(cfg.paths.results), cfg.profile.name)
        print(f"{cfg.paths.results}: {', '.join(done) or 'no records, so every cell says not run'}")
    folders = {Path(cfg.paths.results): cfg.profile.name for cfg in configs}
    for root in {folder.parent for folder, profile in folders.items() if folder.name == profile}:
        index = root / "README.md"
        if index.exists() and MARK.encode() not in index.read_bytes():
            print(f"{index} is not a generated index, and is left as it is")
        else:
            write_text(index, results_index(root, source))


def _context_lines(context: Context, study: str) -> list[str]:
    versions = ", ".join(f"{name} {number}" for name, number in context["versions"].items())
    if commit := context.get("commit"):
        versions += f"; commit {short_commit(commit)}"
    if commits := context.get("trained_at"):
        versions += f"; it reuses work trained at {listed(map(short_commit, commits))}"
    differences = f" {context['differences']}" if study in THESIS else ""
    return [
        f"Profile {context['profile']}.{differences}",
        f"Hardware: {context['hardware']}. Versions: {versions}.",
        f"Seed {context['seed']}; repeated trials count up from it. Command: {context['command']}",
    ]
