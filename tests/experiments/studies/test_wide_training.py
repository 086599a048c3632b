"""What release 0.3 measured as a part of lsh-linear."""

from helpers import ROOT

from alsh.experiments.catalog import studies_for
from alsh.experiments.harness.setup import StudySetup
from alsh.experiments.reports.build import report_study
from alsh.experiments.studies.vink import wide_output, wide_training


def test_an_old_record_gives_its_table(tmp_path):
    report_study(folder := ROOT / "tests/fixtures/records-0.3.0", "lsh-linear", tmp_path, False)
    assert (tmp_path / "lsh-linear-wide.csv").read_text() == (
        folder / "lsh-linear-wide.csv"
    ).read_text()


def test_the_old_name_keys_and_function_train_the_same_layers():
    assert studies_for(["lsh-linear"]) == ["lsh-linear", "wide-training"]
    old = ["outputs=[200]", "steps=3", "features=8", "active=5"]
    keys = [f"studies.lsh_linear.wide.{key}" for key in old] + [
        "+studies.lsh_linear.wide.layer.bits=2"
    ]
    keys += ["studies.wide_training.test_batches=16"]
    record = wide_training.measure(setup := StudySetup(keys))
    tables = {"lr": 0.01, "active": 5, "layer": {"tables": 16, "bits": 2}}
    assert record["settings"]["methods"]["tables_adam"] == tables
    accuracy = {run["method"]: run["accuracy"] for run in record["results"]}
    case = wide_output.compare_at(200, setup.settings("lsh-linear")["wide"], 0)
    assert case["accuracy"]["dense"] == accuracy["dense_adam"] != accuracy["dense_sgd"]
    assert case["accuracy"]["lsh"] == accuracy["tables_adam"]
