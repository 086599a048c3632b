"""What programs written against 0.1.0 rely on. That release wrote the fixture; never regenerate it."""

import json
from importlib import import_module

import pytest
from helpers import ROOT
from hydra import compose, initialize_config_module

from alsh.experiments.config import load_config, plain
from alsh.experiments.mistakes import flatten
from alsh.experiments.training.pipeline import TrainingJob

RELEASED = json.loads((ROOT / "tests/fixtures/release-0.1.0/interface.json").read_text())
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
        for module, names in RELEASED["names"].items()
        for name in ["__name__", *names.split()]
        if not hasattr(import_module(module), name)
    ]
    assert not missing
    with pytest.raises(ModuleNotFoundError):
        import_module("alsh.experiments.reports.never_there")


def test_hydra_finds_every_config_key_in_the_package():
    with initialize_config_module("alsh.conf", version_base=None):
        theirs = plain(compose("config", ["studies.frontier.seeds=2"]))
    assert set(RELEASED["keys"]) <= set(flatten(theirs))
    assert theirs == plain(load_config(["studies.frontier.seeds=2"]))
    assert import_module("alsh.conf").__file__ == str(ROOT.resolve() / "conf/__init__.py")


@pytest.mark.parametrize(("overrides", "names"), (RELEASED["runs"] | PRETRAINED).items())
def test_runs_keep_their_names(overrides, names):
    job = TrainingJob(load_config(overrides.split()))
    assert [job.baseline_run.name, job.replacement_run.name] == names
