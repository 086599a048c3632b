"""What programs written against a release rely on. Each release wrote its own fixtures."""

import json
from importlib import import_module

import pytest
import torch
from helpers import ROOT, assert_near
from hydra import compose, initialize_config_module
from promised import promised_names, run_names

import alsh
from alsh._base import extension
from alsh.experiments.catalog import studies_for
from alsh.experiments.config.loading import load_config
from alsh.experiments.reports.build import report_study
from alsh.experiments.settings import flatten, plain

RELEASES = sorted((ROOT / "tests/fixtures").glob("release-*"))
INTERFACES = [json.loads((folder / "interface.json").read_text()) for folder in RELEASES]
RUNS = {key: names for interface in INTERFACES for key, names in interface["runs"].items()}
PRETRAINED = {
    "profile=pretrained model=alexnet data=digits warm_up.epochs=3 baseline.epochs=8 "
    "baseline.lr=0.002 baseline.epoch_images=12288": [
        "alexnet-digits-dense-54df3eb20cbe",
        "alexnet-digits-thesis-35dfc4e0211d",
    ]
}


def test_every_module_and_name_still_imports():
    missing = [
        f"{module}.{name}"
        for interface in INTERFACES
        for module, names in interface["names"].items()
        for name in ["__name__", *names.split()]
        if not hasattr(import_module(module), name)
    ]
    assert not missing
    with pytest.raises(ModuleNotFoundError):
        import_module("alsh.experiments.reports.never_there")


def test_a_release_promises_the_documented_names_and_no_others():
    names = promised_names()
    assert {"accelerate", "freeze"} <= set(names["alsh"].split())
    assert "load" in names["alsh.runtime"].split()
    assert names["alsh.experiments.saved_runs.classifier"] == "load_run"
    assert "alsh.acceleration.search" not in names


def test_hydra_finds_every_config_key_in_the_package():
    with initialize_config_module("alsh.conf", version_base=None):
        theirs = plain(compose("config", ["studies.frontier.seeds=2"]))
    assert {key for interface in INTERFACES for key in interface["keys"]} <= set(flatten(theirs))
    assert theirs == plain(load_config(["studies.frontier.seeds=2"]))
    assert import_module("alsh.conf").__file__ == str(ROOT.resolve() / "conf/__init__.py")


@pytest.mark.quick_cases(4)
@pytest.mark.parametrize(("overrides", "names"), (RUNS | PRETRAINED).items())
def test_runs_keep_their_names(overrides, names):
    assert run_names(overrides) == names


@pytest.mark.parametrize(
    "release", [r for r in RELEASES if (r / "pickled-models.pt").exists()], ids=lambda r: r.name
)
def test_whole_pickled_models_open_and_give_their_outputs(release):
    saved = torch.load(release / "pickled-models.pt", weights_only=False)  # our own files
    for name, model in saved["models"].items():
        if extension.native or "native" not in name:
            assert_near(model(saved["x"]), saved["outputs"][name], 1e-4)
        if not name.startswith("optimized"):
            assert_near(alsh.optimize(model, saved["x"])(saved["x"]), saved["outputs"][name], 1e-4)


def test_old_paths_give_the_same_objects_also_as_attributes():
    assert alsh.nn.convert.convert is alsh.convert
    assert alsh.inference.acceleration.storage.load is alsh.load
    assert import_module("alsh.experiments.config").load_config is load_config


@pytest.mark.parametrize("study", ["bench", "runtimes"])
def test_records_of_the_two_merged_studies_give_their_tables(study, tmp_path):
    release = ROOT / "tests/fixtures/release-0.2.0"
    report_study(release, study, into=tmp_path, draw=False)
    assert (tmp_path / f"{study}.csv").read_text() == (release / f"{study}.csv").read_text()


def test_a_model_that_an_old_record_timed_three_times_has_one_figure(tmp_path):
    table = report_study(ROOT / "tests/fixtures/release-0.2.0", "accelerate", tmp_path, False)[0]
    rows = [row for key, row in table.rows.items() if key[0] == "squeezenet1_1"]
    twins = [row for row in rows if row["speed-up, range"] == "1.50-1.58"]
    assert [round(row["speed-up (x)"], 2) for row in twins] == [1.55] * 3


def test_bench_is_another_name_for_runtimes_and_its_settings():
    assert studies_for(["bench", "runtimes"]) == ["runtimes"]
    assert load_config(["studies.bench.threads=[3]"]).studies.runtimes.threads == [3]
