"""The commands on a real Slurm, which .ci/slurm starts. `make test` does not collect this file."""

import csv
import json
import subprocess
import sys
import time

import pytest
from helpers import same_state

from alsh.experiments.config.loading import load_config
from alsh.experiments.storage import read_tensors
from alsh.experiments.training.pipeline import TrainingJob

SMALL = ["gpus_per_node=null", "cpus_per_task=1", "mem_gb=3", "timeout_min=10"]
LAUNCHER = ["hydra/launcher=slurm", *(f"hydra.launcher.{setting}" for setting in SMALL)]


@pytest.fixture
def start(tiny, tmp_path):
    started = []

    def run(*words):
        command = [sys.executable, "-m", "alsh", words[0], *tiny, "model=alexnet", *LAUNCHER]
        started.append(subprocess.Popen([*command, *words[1:]], cwd=tmp_path))
        return started[-1]

    yield run
    for process in started:
        process.kill()


def slowed(tmp_path, seconds):
    """Overrides under which each training step of a job waits, with a checkpoint after it."""
    (tmp_path / "sitecustomize.py").write_text(
        f"import os, time\nsync = os.fsync\nos.fsync = lambda f: (time.sleep({seconds}), sync(f))\n"
    )
    setup = f"['export OMP_NUM_THREADS=1 PYTHONPATH={tmp_path}']"
    return ["checkpoint_seconds=0", f"hydra.launcher.setup={setup}"]


def ranks(tmp_path):
    (table,) = tmp_path.glob("runs/*/sweep.csv")
    rows = csv.DictReader(table.read_text().splitlines())
    return [row["rank"] for row in rows if row["metric"] == "accuracy (%)"]


def test_a_search(start, tmp_path):
    assert start("search", "search.trials=2", "search.parallel=2").wait(400) == 0
    assert ranks(tmp_path) == ["1", "2"]


def test_reproduce_trains_in_jobs_and_measures_here(start, tmp_path):
    assert start("reproduce", "5.3", "selector=vote").wait(400) == 0
    logs = "".join(path.read_text() for path in tmp_path.glob("runs/studies-*/.submitit/*/*.out"))
    assert "dense: epoch 2" in logs and "vote: epoch 1" in logs
    assert "cifar10,alexnet,vote,accuracy" in (tmp_path / "results/table-5.3.csv").read_text()


def test_a_job_out_of_time_is_requeued_and_ends_with_the_same_weights(start, tiny, tmp_path):
    limits = ["hydra.launcher.timeout_min=1", "hydra.launcher.signal_delay_s=5"]
    words = ["baseline.epochs=4", "--baseline-only"]
    assert start("train", "-m", *slowed(tmp_path, 2), *limits, *words).wait(900) == 0
    logs = "".join(path.read_text() for path in tmp_path.glob("runs/*/.submitit/*/*.out"))
    assert "timed-out" in logs and "Resuming" in logs and ranks(tmp_path) == ["1"]
    unbroken = load_config([*tiny, "model=alexnet", words[0], f"paths.runs={tmp_path}/unbroken"])
    (ours,) = tmp_path.glob("runs/*/model.pt")
    theirs = TrainingJob(unbroken).train_baseline().model_path
    assert same_state(read_tensors(ours)["model"], read_tensors(theirs)["model"])


def test_a_cancelled_and_a_failed_job_cost_only_themselves(start, tiny, tmp_path):
    TrainingJob(load_config([*tiny, "model=alexnet"])).train_baseline()
    sweep = start("sweep", *slowed(tmp_path, 1), "selector=l1", "selector.keep=0.3,7,0.6")
    deadline = time.monotonic() + 200
    while not list(tmp_path.glob("runs/sweep-*/0/job.json")) and time.monotonic() < deadline:
        time.sleep(0.5)
    (folder,) = tmp_path.glob("runs/sweep-*/.submitit/*_0")
    subprocess.run(["scancel", folder.name], check=True)
    assert sweep.wait(400) == 2
    assert ranks(tmp_path) == ["1", "failed 1", "failed 2"]
    jobs = [json.loads(path.read_text()) for path in sorted(tmp_path.glob("runs/*/?/job.json"))]
    assert jobs[0]["error"] == "did not finish" and "keep must be" in jobs[1]["error"]
    assert jobs[2]["accuracy"] >= 0
