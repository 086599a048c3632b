"""The text of results/README.md."""

import re
import shlex
from itertools import groupby
from pathlib import PurePosixPath
from textwrap import fill, indent
from typing import NamedTuple

from alsh.experiments.catalog import Study
from alsh.experiments.reports.output import Shown
from alsh.experiments.reports.tables import listed, markdown_text

_ONE_MACHINES = re.compile(
    r"(data\.root|paths\.\w+|model\.weights)=PATH|wandb\..*|studies\.imagenet\.\w+\..*", re.DOTALL
)
MARK = "`make report` writes this page"
HEADER = f"""# Results

{MARK} and computes each finding from the raw records in `PROFILE/records`.
Each table states its method and hardware, and is also there as
CSV and LaTeX; each figure is also a PDF. A command downloads its data and weights, unless you add
`data.root` or `model.weights`. Those that name `imagenet-val` need such a folder of labelled photos.
"""


class Row(NamedTuple):
    """One study's entry in the index."""

    study: Study
    shown: list[Shown]
    command: str
    was_run: bool = True


def profile_section(profile: str, differences: str, rows: list[Row]) -> str:
    lines = [f"## Profile `{profile}`", "", fill(markdown_text(differences), 100), ""]
    measured = [row for row in rows if row.shown and row.was_run]
    for paper, group in groupby(measured, lambda row: row.study.paper):
        lines += [f"### {paper}", ""]
        for row in group:
            lines += [*_entries(profile, row), ""]
    if missing := [item for row in rows if not row.was_run for item in row.shown]:
        links = listed(
            f"[{item.title.partition(':')[0]}]({profile}/{item.file})" for item in missing
        )
        lines += [f"Not run, so with only the published values: {links}. To measure them all:", ""]
        lines += [indent(f"alsh reproduce thesis profile={profile}", " " * 4), ""]
    return "\n".join(lines)


def _ready_to_paste(command: str) -> str:
    """A record's command, without what only says where one machine kept its files."""
    words = shlex.split(command.replace("imagenet.root=PATH", "imagenet.root=imagenet-val"))
    return shlex.join(word for word in words if not _ONE_MACHINES.fullmatch(word))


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
    return [*lines, "", indent(_ready_to_paste(row.command), " " * 6)]
