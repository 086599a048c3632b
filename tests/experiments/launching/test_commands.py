import csv
import subprocess
import sys

import pytest
from helpers import ROOT

from alsh.experiments.config.composing import GROUPS, choices, quoted
from alsh.experiments.config.loading import load_config
from alsh.experiments.training.pipeline import TrainingJob

FEW = ["model=alexnet", "data.limit=32", "baseline.epochs=1", "schedule.gap=0"]


def sweep_rows(tmp_path):
    (path,) = tmp_path.glob("runs/s*/sweep.csv")
    assert path.with_suffix(".png").exists()
    return [
        row
        for row in csv.DictReader(path.read_text().splitlines())
        if row["metric"] == "accuracy (%)"
    ]


@pytest.mark.quick_cases(5)
@pytest.mark.parametrize(
    "override", [f"{group}={option}" for group in GROUPS for option in choices(group)]
)
def test_every_config_composes_and_passes_the_checks(override):
    assert TrainingJob(load_config([override])).layers


@pytest.mark.parametrize("text", ["a b,é", "it's", "back\\slash\\", "q\\'x", "${oops}", "[x]=1"])
def test_any_path_survives_as_an_override(text):
    assert load_config([f"data.root={quoted(text)}"]).data.root == text


@pytest.mark.quick_cases(5)
@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["reproduce", "5.9"], "unknown table '5.9'; choose from 5.1, 5.2"),
        (
            ["reproduce", "profile=fast"],
            "unknown profile 'fast'; choose from cpu, long, pretrained, quick, thesis",
        ),
        (["train", "model=vgg"], "choose from alexnet, mnistnet, vgg11"),
        (["train", "selector.bitz=4"], "Did you mean bits? Valid here: name, probes, bits"),
        (["reproduce", "selector.bitz=4"], "Valid here: bits, core"),
        (["reproduce", "5.4", "selector.keep=2"], "keep must be a number in (0, 1]"),
        (["train", "selector.bits=40"], "bits must be an integer from 1 to 16"),
        (
            ["train", "schedule.replacements=9"],
            "schedule.replacements must be an integer from 1 to 8",
        ),
        (["train", "retrain.optimizer=lion"], "optimizer must be one of sgd, adam"),
        (["train", "baseline.lr=fast"], "lr must be a number"),
        (["train", "device=abacus"], "try auto, cpu"),
        (["train", "vgg11"], "write key=value"),
        (["sweep", "selector.bitz=4,5"], "Did you mean bits?"),
        (["sweep", "model=alexnet,lenet"], "unknown model 'lenet'"),
        (["sweep", "seed=1"], "nothing to sweep"),
        (["plot-loss"], "there is no run"),
        (["evaluate", "absent.pt"], "there is no file absent.pt"),
    ],
)
def test_a_mistake_gets_one_line_before_any_work(
    words, message, alsh_command, tmp_path, monkeypatch
):
    monkeypatch.chdir(tmp_path)
    status, _, err = alsh_command(*words)
    assert (status, err.count("\n")) == (2, 1) and message in err
    assert not list(tmp_path.iterdir())


def test_a_data_path_alone_selects_its_data_set(tiny_cifar, alsh_command):
    out = alsh_command("config", "--data", tiny_cifar)[1]
    assert out.startswith("Using data=cifar10") and "name: cifar10" in out


def python(code):
    return subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)


def test_help_needs_no_heavy_import_and_a_missing_extra_is_named():
    start = "import sys; sys.modules.update(torch=None, hydra=None); from alsh.cli import main; "
    assert "reproduce" in python(start + "main(['--help'])").stdout
    result = python(start + "sys.exit(main(['reproduce']))")
    assert (
        result.returncode == 2
        and "`experiments` extra" in result.stderr
        and "Traceback" not in result.stderr
    )


@pytest.mark.slow
def test_the_library_imports_only_torch_and_numpy():
    absent = [
        "hydra",
        "wandb",
        "pandas",
        "matplotlib",
        "scipy",
        "sklearn",
        "torchvision",
        "PIL",
        "yaml",
        "alsh.experiments",
    ]
    result = python(f"import sys; sys.modules.update(dict.fromkeys({absent})); from alsh import *")
    assert result.returncode == 0, result.stderr


@pytest.mark.slow
def test_a_sweep_shares_the_baseline_ranks_its_jobs_and_survives_a_failure(
    tiny, tmp_path, alsh_command
):
    status, out, _ = alsh_command("sweep", *tiny, *FEW, "selector=vote", "selector.keep=0.2,7,0.9")
    rows = sweep_rows(tmp_path)
    assert status == 0 and "keep must be a number" in out
    assert [row["rank"] for row in rows] == ["1", "2", "failed 1"] and rows[2][
        "selector.keep"
    ] == "7"
    assert float(rows[0]["measured"]) >= float(rows[1]["measured"])
    assert len(list(tmp_path.glob("runs/*-dense-*"))) == 1

    status, out, _ = alsh_command(
        "plot-loss", "vote", "dense", "--smooth", 0.5, "--runs", tmp_path / "runs"
    )
    assert status == 0 and out.count("alexnet") == 3 and (tmp_path / "runs/loss.png").exists()
    assert (
        alsh_command("plot-loss", "--runs", tmp_path / "runs")[1].count("alexnet-cifar10-vote") == 1
    )


@pytest.mark.slow
def test_a_search_through_submitit(tiny, tmp_path):
    words = ["search.trials=2", "selector.bits=interval(3,9)", "hydra/launcher=submitit_local"]
    subprocess.run(
        [sys.executable, "-m", "alsh", "search", *tiny, *words], check=True, cwd=tmp_path
    )
    assert sorted(row["rank"] for row in sweep_rows(tmp_path)) == ["1", "2"]
    assert (
        list(tmp_path.glob("runs/search-*/.submitit"))
        and len(list(tmp_path.glob("runs/*-dense-*"))) == 1
    )


def test_an_optuna_search(tiny, tmp_path, alsh_command):
    assert alsh_command("search", *tiny, *FEW, "search.trials=2", "selector.tables=2")[0] == 0
    rows = sweep_rows(tmp_path)
    assert len(rows) == 2 and "selector.tables" not in rows[0]
    assert all(2e-4 <= float(row["retrain.lr"]) <= 2e-3 for row in rows)


@pytest.mark.slow
def test_make_passes_paths_and_overrides_as_text(tmp_path):
    """`alsh train` refuses the path by name, which shows that it arrived unchanged."""
    path = f"{tmp_path}/it's $(touch ran) `touch ran` é"
    command = [
        "make",
        "-o",
        "install",
        "train",
        f"BIN={sys.prefix}/bin",
        f"DATA={path}",
        "ARGS=data=cifar10 retrain.lr=${baseline.lr}",
    ]
    result = subprocess.run(command, cwd=ROOT, capture_output=True, text=True)
    assert f"{path} does not exist" in result.stderr and not (ROOT / "ran").exists()
