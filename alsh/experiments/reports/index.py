"""The text of results/README.md."""

from itertools import groupby
from pathlib import PurePosixPath
from textwrap import fill, indent
from typing import NamedTuple

from alsh.experiments.catalog import Study
from alsh.experiments.reports.output import Shown
from alsh.experiments.reports.tables import markdown_text

MARK = "`make report` writes this page"
HEADER = f"""# Results

{MARK} and computes each finding from the raw records in `PROFILE/records`.
A range runs over a table's rows. Each table states its method and hardware, and is also there as
CSV and LaTeX; each figure is also a PDF. In a command, PATH stands for a file or folder of yours.
"""


class Row(NamedTuple):
    """One study's entry in the index."""

    study: Study
    shown: list[Shown]
    command: str


def profile_section(profile: str, differences: str, rows: list[Row]) -> str:
    lines = [f"## Profile `{profile}`", "", fill(markdown_text(differences), 100), ""]
    for paper, group in groupby((row for row in rows if row.shown), lambda row: row.study.paper):
        lines += [f"### {paper}", ""]
        for row in group:
            lines += [*_entries(profile, row), ""]
    return "\n".join(lines)


def _entries(profile: str, row: Row) -> list[str]:
    links: dict[str, list[str]] = {}
    findings: dict[str, str] = {}
    for item in row.shown:
        finding = item.finding or findings.get(PurePosixPath(item.file).stem, "")
        findings[PurePosixPath(item.file).stem] = finding
        title = "figure" if finding in links and not item.finding else markdown_text(item.title)
        links.setdefault(finding, []).append(f"[{title}]({profile}/{item.file})")
    lines = []
    for finding, titles in links.items():
        lines += [f"- {', '.join(titles)}.", indent(fill(markdown_text(finding), 98), "  ")]
    # Four spaces more make a code block, which no character of a command can end.
    return [*lines, "", indent(row.command, " " * 6)]
