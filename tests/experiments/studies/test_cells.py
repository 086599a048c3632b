"""Cells add up, across commands and across machines, and none is lost."""

import csv
import json
import shutil

import pytest
from helpers import ROOT, make_images, write_cifar_binary

from alsh.experiments.config.composing import quoted
from alsh.experiments.harness.cell import Cell
from alsh.experiments.harness.cell_store import CellStore
from alsh.experiments.harness.setup import StudySetup
from alsh.experiments.reports.build import record_path, report_study
from alsh.experiments.reports.cells import cell_name, over_seeds, read_cells
from alsh.experiments.storage import read_record
from alsh.experiments.studies.common import replacement

STUDY = "top-replacement"


@pytest.fixture
def table(tiny, alsh_command):
    """Runs Table 5.3 for one small model, and gives what the command printed."""

    def run(*overrides, status=0, timed="false"):
        small = [
            "model=alexnet",
            "data.limit=32",
            "baseline.epochs=1",
            f"studies.cells.timed={timed}",
        ]
        got, out, err = alsh_command("reproduce", "5.3", *tiny, *small, *overrides)
        assert got == status, err
        return out + err

    return run


def stored(results):
    return {cell_name(cell): cell for cell in read_cells(record_path(results, STUDY))}


def measured(results, method):
    rows = csv.DictReader((results / "table-5.3.csv").read_text().splitlines())
    return {row["metric"]: row["measured"] for row in rows if row["method"] == method}


@pytest.mark.slow
def test_seeds_and_methods_merge_and_a_new_machine_trains_only_what_is_missing(table, tmp_path):
    results, runs = tmp_path / "results", tmp_path / "runs"
    table("selector=l1")
    first = stored(results)
    assert list(first) == ["cifar10/alexnet/dense/0", "cifar10/alexnet/l1/0"]
    shutil.rmtree(runs)
    assert "2 cells were in" in table("selector=l1") and not list(runs.glob("alexnet-*"))
    table("selector=l1", "seed=1")
    table("selector=thesis")
    cells = stored(results)
    assert len(cells) == 5 and all(cells[name] == cell for name, cell in first.items())
    for seed in (0, 1):
        own, dense = (cells[f"cifar10/alexnet/{method}/{seed}"] for method in ("l1", "dense"))
        assert own["start"]["accuracy"] == dense["test"]["accuracy"]
        assert own["hardware"] and own["context"]["seed"] == seed
    assert measured(results, "l1")["seeds"] == "2"
    twin = measured(results, "thesis, frozen")
    assert twin["accuracy (%)"] == twin["accuracy at batch 1 (%)"] and not measured(
        results, "l1, frozen"
    )

    speed = "speed-up on the same kernels, batch 1 (x)"
    assert twin[speed] == "not run"
    assert "epoch 1" not in table("selector=thesis", timed="true")
    assert float(measured(results, "thesis, frozen")[speed]) > 0


@pytest.mark.slow
def test_a_stored_cell_never_gets_the_times_of_another_training(table, tmp_path):
    results = tmp_path / "results"
    table("selector=l1")
    (path,) = results.glob(f"records/{STUDY}/*dense*.json")
    elsewhere = json.loads(path.read_text())
    elsewhere["losses"][0][-1] += 0.01
    path.write_text(json.dumps(elsewhere))
    table("selector=l1", timed="true")
    timed = [cell["method"] for cell in stored(results).values() if "seconds" in cell["test"]]
    assert timed == ["l1"]


def test_a_cell_is_stored_before_the_next_begins_and_one_can_be_run_again(
    table, tmp_path, monkeypatch
):
    results, train = tmp_path / "results", Cell.train
    with monkeypatch.context() as patch, pytest.raises(ZeroDivisionError):
        patch.setattr(Cell, "train", lambda c, job: train(c, job) if c.option == "dense" else 1 / 0)
        table("selector=l1")
    assert list(stored(results)) == ["cifar10/alexnet/dense/0"]
    assert "Not run yet: cifar10/alexnet/l1/0." in report_study(results, STUDY)[0].markdown()
    table("selector=l1")
    assert "Not run" not in (results / "table-5.3.md").read_text()
    out = table("selector=l1", "studies.cells.again=cifar10/alexnet/l1/0")
    assert "l1: epoch 1" in out and "dense: epoch 1" not in out
    assert len(list(results.glob(f"records/{STUDY}/replaced/*l1*.json"))) == 1
    assert "there are cifar10/alexnet/dense/0" in table("studies.cells.only=vgg", status=2)


def test_each_schedules_table_names_the_commits_of_its_own_cells(tmp_path):
    sample = record_path(ROOT / "tests/fixtures/cells-v2", STUDY)
    record = record_path(tmp_path, "deep-replacement")
    record.with_suffix("").mkdir(parents=True)
    shutil.copy(sample, record)
    for schedule, commit in (("", "a" * 40), ("full", "b" * 40)):
        cell = read_cells(sample)[-1] | {"schedule": schedule, "commits": [commit]}
        (record.with_suffix("") / f"{commit}.json").write_text(json.dumps(cell))
    usual, full = report_study(tmp_path, "deep-replacement", draw=False)
    assert "Trained at commit aaaaaaa." in usual.markdown()
    assert "Trained at commit bbbbbbb." in full.markdown()


@pytest.mark.slow
def test_other_settings_or_images_never_join_or_overwrite_a_table(table, tmp_path):
    results = tmp_path / "results"
    table("selector=l1")
    first = stored(results)
    write_cifar_binary(tmp_path / "other", make_images(200, seed=5), make_images(70, seed=6))
    for other in (f"data.root={quoted(tmp_path / 'other')}", "retrain.lr=0.01"):
        before = stored(results)
        table("selector=l1", other)
        assert before in map(stored, results.glob("variants/*"))
        assert all(cell not in before.values() for cell in stored(results).values())
    assert first in map(stored, results.glob("variants/*"))


def test_a_record_of_version_1_keeps_its_rows_when_a_method_is_added(tmp_path):
    shutil.copytree(ROOT / "tests/fixtures/v1/records", tmp_path / "records")
    (before,) = report_study(tmp_path, STUDY, draw=False)
    record = read_record(record_path(tmp_path, STUDY))
    added = {**replacement.runs_of(record)[-1], "method": "another"}
    CellStore(tmp_path, STUDY, record["context"], []).put(added)
    (after,) = report_study(tmp_path, STUDY, draw=False)
    assert read_record(record_path(tmp_path, STUDY))["format_version"] == 2
    assert after.rows.pop(("digits", "alexnet", "another")) and after.rows == before.rows


def test_each_seed_is_compared_with_its_own_start():
    def run(accuracy, start):
        test = {"accuracy": accuracy, "accuracy_alone": 1, "macs": 2, "kept": [0.5]}
        return {"test": test, "start": {"accuracy": start, "macs": 8}}

    row = over_seeds([run(70, 80), run(60, 90)])
    ends = [row[f"{end}drop (points)"] for end in ("lowest ", "", "highest ")]
    assert ends == [10, 20, 30] and (row["accuracy (%)"], row["fewer MACs (x)"]) == (65, 4)


def test_the_sample_of_version_2_gives_its_table(tmp_path):
    sample = ROOT / "tests/fixtures/cells-v2"
    (table,) = report_study(sample, STUDY, into=tmp_path, draw=False)
    cell = stored(sample)["digits/alexnet/thesis/0"]
    for method, part in (("thesis", "test"), ("thesis, frozen", "frozen")):
        assert table.rows["digits", "alexnet", method]["accuracy (%)"] == cell[part]["accuracy"]


@pytest.mark.slow
def test_the_profile_long_has_every_run_at_a_tenth_of_the_thesis_length():
    setup, lengths = StudySetup(["profile=long"]), {}
    for cell in replacement._cells(setup, "deep-replacement"):
        plan, images = cell.job.plan, cell.job.retrain_recipe.epoch_images or 50_000
        lengths[cell.name] = plan.expected_epochs({"replacements": []}) * images
    assert len(lengths) == 4 * 4 + 2 * 4 + 2
    assert lengths["cifar10/alexnet/author-march/full/0"] == 145 * 50_000
    thesis = {
        "cifar10/alexnet": 145,
        "cifar10/vgg11": 250,
        "cifar100/alexnet": 140,
        "cifar100/vgg11": 260,
    }
    for pair, epochs in thesis.items():
        assert lengths[f"{pair}/random/0"] == epochs * 5_000
