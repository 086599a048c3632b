import csv
import re
import shlex
import subprocess

import nbclient
import nbformat
import pytest
from helpers import ROOT

from alsh import cli
from alsh.experiments.catalog import THESIS, studies_for
from alsh.experiments.config import BUILT_IN, load_config
from alsh.experiments.harness.build import report_all
from alsh.experiments.harness.setup import StudySetup
from alsh.experiments.sweep_options import first_job

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", page.read_text(), re.DOTALL)


def name(path):
    return path.name


@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page, "python")], ids=name)
def test_python_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    exec(compile("\n".join(blocks(page, "python")), page.name, "exec"), {})


@pytest.mark.parametrize(
    "line",
    [
        line
        for page in PAGES
        for block in blocks(page, "bash")
        for line in block.splitlines()
        if line.startswith(("alsh", "make"))
    ],
)
def test_commands_name_real_targets_tables_and_settings(line):
    program, *words = shlex.split(line, comments=True)
    if program == "make":
        subprocess.run(["make", "--dry-run", *words], cwd=ROOT, check=True, capture_output=True)
        return
    args, rest = cli._parser().parse_known_args(words)
    given = [*getattr(args, "words", []), *rest] if args.command != "plot-loss" else []
    settings = [word for word in given if "=" in word and not word.startswith("hydra")]
    studies_for([word for word in given if "=" not in word])
    settings = first_job(settings, BUILT_IN)
    assert StudySetup(settings).cfg if args.command == "reproduce" else load_config(settings)


@pytest.mark.parametrize("page", PAGES, ids=name)
def test_links_lead_somewhere_and_figures_match_the_results(page):
    for text, target, cell in re.findall(
        r'\[([^\[\]]*)\]\(([^ )]+)(?: "([^"]+)")?\)', page.read_text()
    ):
        path = page.parent / target.partition("#")[0]
        assert target.startswith("https:") or path.exists(), target
        if cell:
            rows = csv.reader(path.with_suffix(".csv").read_text().splitlines())
            (measured,) = (row[-2] for row in rows if "; ".join(row[:-2]) == cell)
            shown = re.match(r"-?[\d,]+(?:\.(\d+))?", text)
            assert shown[0].replace(",", "") == f"{float(measured):.{len(shown[1] or '')}f}", cell


@pytest.mark.parametrize(("profile", "studies"), [("cpu", list(THESIS)), ("thesis", [])])
def test_committed_tables_match_their_records(profile, studies, tmp_path):
    results = ROOT / "results" / profile
    assert set(report_all(results, profile, into=tmp_path, draw=False)) >= set(studies)
    tables = {
        path.name: path.read_text()
        for path in results.glob("*.*")
        if path.suffix in (".csv", ".md", ".tex")
    }
    assert {path.name: path.read_text() for path in tmp_path.iterdir()} == tables


@pytest.mark.parametrize("notebook", sorted((ROOT / "notebooks").glob("*.ipynb")), ids=name)
def test_notebooks_run_and_draw(notebook):
    book = nbformat.read(notebook, 4)
    nbclient.execute(book, cwd=notebook.parent, timeout=300)
    assert any(
        "image/png" in out.get("data", {}) for cell in book.cells for out in cell.get("outputs", [])
    )
