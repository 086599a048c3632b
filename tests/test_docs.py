import csv
import re
import shlex
import shutil
import subprocess
import warnings

import nbclient
import nbformat
import pytest
import torch
from helpers import ROOT
from PIL import Image
from torch import nn

import alsh
from alsh import cli
from alsh.experiments.catalog import THESIS, studies_for
from alsh.experiments.config.composing import BUILT_IN
from alsh.experiments.config.loading import load_config
from alsh.experiments.harness.setup import StudySetup
from alsh.experiments.launching import optuna_search as search
from alsh.experiments.launching.sweep_options import first_job
from alsh.experiments.reports.build import report_all, results_index
from alsh.experiments.training.pipeline import TrainingJob

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", page.read_text(), re.DOTALL)


def name(path):
    return path.name


@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page, "python")], ids=name)
def test_python_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with warnings.catch_warnings():  # an example may set a filter
        exec(compile("\n".join(blocks(page, "python")), page.name, "exec"), {})


@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page, "py")], ids=name)
def test_sketches_run_with_a_readers_model_and_files(page, tiny, tmp_path, monkeypatch):
    """A `py` block leaves these to the reader."""
    monkeypatch.chdir(tmp_path)
    code = "\n".join(blocks(page, "py"))
    if "runs/quick/RUN" in code:
        shutil.copytree(TrainingJob(load_config(tiny)).train_baseline().folder, "runs/quick/RUN")
        Image.new("RGB", (40, 30), "teal").save("new.jpg")
    layers = nn.Conv2d(3, 8, 3), nn.ReLU(), nn.Flatten(), nn.Linear(8 * 36, 2)
    images = torch.randn(160, 3, 8, 8)
    given = {"alsh": alsh, "model": nn.Sequential(*layers).eval(), "images": images}
    given["batches"] = images.split(32)
    exec(compile(code, page.name, "exec"), given)
    assert len(given["logits"]) == (1 if "run" in given else len(images))


@pytest.mark.quick_cases(7)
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
    own = getattr(args, "config_dir", None)  # its files are the reader's
    if own and any(word.startswith(("selector=mine", "activation=")) for word in given):
        return  # test_own_idea.py runs these
    settings = [w for w in given if "=" in w and not (own and w.startswith("experiment="))]
    studies_for([word for word in given if "=" not in word])
    if args.command == "search":
        settings = search._split(settings, BUILT_IN)[0]
    settings = first_job(settings, BUILT_IN)
    assert StudySetup(settings).cfg if args.command == "reproduce" else load_config(settings)


def anchors(page):
    """As GitHub makes them from the headings."""
    headings = re.findall(r"(?m)^#+ (.+)$", page.read_text())
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize(
    "page", [*PAGES, ROOT / "CHANGELOG.md", ROOT / "results/README.md"], ids=name
)
def test_links_lead_somewhere(page):
    for target, title in re.findall(r'\]\(([^ )]+)( "[^"]+")?\)', page.read_text()):
        assert not title, "measured numbers are plain text, and are listed in docs/numbers"
        if not target.startswith("https:"):
            path, _, anchor = target.partition("#")
            linked = page.parent / path if path else page
            assert linked.exists() and (not anchor or anchor in anchors(linked)), target


def quotes_by_page():
    return [
        (
            "README.md" if file.stem == "README" else f"docs/{file.stem}.md",
            file.read_text().strip().splitlines(),
        )
        for file in sorted((ROOT / "docs/numbers").glob("*.txt"))
    ]


def misquoted(text, quote):
    """What is wrong with the numbers that `text` has in the places that `quote` marks."""
    parts = re.split(r"\{(\S+): (.+?)\}", " ".join(quote.split()))
    pattern = r"(?<![\d.,])(-?[\d,]*\d(?:\.\d+)?)".join(map(re.escape, parts[::3]))
    matches = list(re.finditer(pattern, " ".join(text.split())))
    faults = [] if matches else [f"the page no longer says: {quote}"]
    for match in matches:
        for shown, table, cell in zip(match.groups(), parts[1::3], parts[2::3], strict=True):
            rows = csv.reader((ROOT / f"results/{table}.csv").read_text().splitlines())
            measured = {"; ".join(row[:-2]): row[-2] for row in rows}[cell]
            right = f"{float(measured):.{len(shown.partition('.')[2])}f}"
            if shown.replace(",", "") != right:
                faults.append(f"{match[0]!r}: {table} has {right} for {cell}")
    return faults


@pytest.mark.parametrize(("page", "quotes"), quotes_by_page(), ids=[p for p, _ in quotes_by_page()])
def test_numbers_match_the_results(page, quotes):
    text = (ROOT / page).read_text()
    assert [fault for quote in filter(None, quotes) for fault in misquoted(text, quote)] == []


def test_a_wrong_or_reworded_number_is_caught():
    quote = "replaces {cpu/table-5.2: cifar10; vgg11; replacements} layers"
    assert not misquoted("It replaces\n7 layers.", quote)
    assert misquoted("It replaces 17 layers.", quote) and misquoted("It swaps 7 layers.", quote)


def test_the_results_index_is_current_and_has_a_finding_for_everything():
    results = ROOT / "results"
    index = results_index(results)
    assert (results / "README.md").read_text() == index, "run `make report`"
    shown = {
        p for p in results.glob("*/*") if p.suffix in (".md", ".png") and p.parent.name != "quick"
    }
    assert {results / link for link in re.findall(r"\]\((.+?)\)", index)} == shown
    assert not re.search(r"\)\.\n(?!  \S)", "\n".join(re.findall(r"(?m)^- .*\n.*", index)))


@pytest.mark.parametrize(
    ("profile", "studies"),
    [
        ("cpu", list(THESIS)),
        ("pretrained", ["retraining-length"]),
        ("long", ["top-replacement", "deep-replacement"]),
        ("thesis", []),
    ],
)
def test_committed_tables_match_their_records(profile, studies, tmp_path):
    results = ROOT / "results" / profile
    assert set(report_all(results, profile, into=tmp_path, draw=False)) >= set(studies)
    tables = {
        path.name: path.read_text()
        for path in results.glob("*.*")
        if path.suffix in (".csv", ".md", ".tex")
    }
    assert {path.name: path.read_text() for path in tmp_path.iterdir()} == tables


def test_printed_tables_fit_a_hundred_columns():
    for path in ROOT.glob("results/*/*.md"):
        rows = [line for line in path.read_text().splitlines() if line.startswith("|")]
        assert max(map(len, rows)) <= 100, path.name


def draws(book):
    outputs = (out for cell in book.cells for out in cell.get("outputs", []))
    return any("image/png" in out.get("data", {}) for out in outputs)


@pytest.mark.slow
@pytest.mark.parametrize("notebook", sorted((ROOT / "notebooks").glob("*.ipynb")), ids=name)
def test_notebooks_run_and_draw(notebook):
    book = nbformat.read(notebook, 4)
    assert draws(book) and notebook.stat().st_size < 200_000, "run `make notebooks`"
    assert draws(nbclient.execute(book, cwd=notebook.parent, timeout=300))
