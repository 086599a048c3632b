import gc
import os
from collections import defaultdict

os.environ.update(OMP_NUM_THREADS="1", WANDB_MODE="offline", WANDB_ERROR_REPORTING="false")
os.environ["HF_HUB_OFFLINE"] = "1"

import pytest
import torch
from helpers import make_images, write_cifar_binary

from alsh.cli import main
from alsh.experiments.config.composing import quoted
from alsh.experiments.data import download

SLOW_FOLDERS = ("studies", "launching", "training", "csrc")


def mark_spare_cases_slow(items):
    """Of a test with `quick_cases(n)`, n evenly spread cases stay in the quick set."""
    cases = defaultdict(list)
    for item in items:
        if (mark := item.get_closest_marker("quick_cases")) and not item.get_closest_marker("slow"):
            cases[item.function, *mark.args].append(item)
    for (_, count), own in cases.items():
        # One further each time, or the step could keep meeting the same value of a parameter.
        quick = {(i * len(own) // count + i % 2) % len(own) for i in range(count)}
        for item in (item for i, item in enumerate(own) if i not in quick):
            item.add_marker(pytest.mark.slow)


@pytest.hookimpl(tryfirst=True)  # before -m deselects
def pytest_collection_modifyitems(items):
    """Slow tests first, so that no worker is left alone with one at the end."""
    mark_spare_cases_slow(items)
    items.sort(key=lambda item: item.path.parent.name not in SLOW_FOLDERS)
    gc.freeze()  # or each full collection walks through everything that the imports made


@pytest.fixture(autouse=True)
def seeded():
    torch.manual_seed(0)
    torch.set_num_threads(1)


@pytest.fixture(autouse=True)
def no_wandb_account(monkeypatch):
    for name in ("PROJECT", "ENTITY", "DIR", "NAME", "RUN_GROUP", "TAGS", "NOTES", "JOB_TYPE"):
        monkeypatch.delenv(f"WANDB_{name}", raising=False)


@pytest.fixture(autouse=True)
def no_publishers(monkeypatch):
    """Downloads may reach only a server that the test itself started."""
    fetch = download._chunks

    def loopback_only(url, by_hand):
        assert url.startswith("http://127.0.0.1:"), f"a test tried to download {url}"
        return fetch(url, by_hand)

    monkeypatch.setattr(download, "_chunks", loopback_only)


@pytest.fixture(scope="session")
def tiny_cifar(tmp_path_factory):
    folder = tmp_path_factory.mktemp("data") / "my données"
    write_cifar_binary(folder, make_images(200), make_images(70, seed=1))
    return folder


@pytest.fixture
def tiny(tiny_cifar, tmp_path):
    """Overrides for a run that takes a second or two."""
    return [
        "data=cifar10",
        f"data.root={quoted(tiny_cifar)}",
        "data.download=false",
        f"paths.runs={quoted(tmp_path / 'runs')}",
        f"paths.results={quoted(tmp_path / 'results')}",
        "model.width=0.0625",
        "wandb.mode=disabled",
        "device=cpu",
        "baseline.epochs=2",
        "baseline.batch_size=32",
        "baseline.precision=fp32",
        "retrain.batch_size=32",
        "retrain.precision=fp32",
        "schedule.replacements=2",
        "schedule.post_epochs=1",
        "studies.trained_timing.batches=1",
        "studies.trained_timing.single_images=1",
    ]


@pytest.fixture
def alsh_command(capsys):
    """Runs the command line in this process; returns its status, output and error output."""

    def run(*words):
        capsys.readouterr()
        status = main([str(word) for word in words])
        return status, *capsys.readouterr()

    return run
