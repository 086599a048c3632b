import json
import os
import shlex
import struct
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import pytest
import wandb
import yaml
from filelock import FileLock
from helpers import ROOT
from wandb.proto.wandb_internal_pb2 import Record

from alsh.experiments.config.loading import load_config
from alsh.experiments.training.pipeline import TrainingJob

BLOCK = 32768


def read_offline_run(path):
    """The records of a .wandb file, which is a LevelDB log after a 7-byte header."""
    content, at, pending = path.read_bytes(), 7, b""
    while at + 7 <= len(content):
        if BLOCK - at % BLOCK < 7:
            at += BLOCK - at % BLOCK
            continue
        _, length, kind = struct.unpack_from("<IHB", content, at)
        pending, at = pending + content[at + 7 : at + 7 + length], at + 7 + length
        if kind in (1, 4):  # whole, or the last part
            yield Record.FromString(pending)
            pending = b""


def values(items):
    return {"/".join(item.nested_key) or item.key: json.loads(item.value_json) for item in items}


def logged(path):
    records = list(read_offline_run(path))
    run = next(record.run for record in records if record.HasField("run"))
    return run, [values(record.history.item) for record in records if record.HasField("history")]


def test_the_usual_variables_count_unless_overridden(monkeypatch):
    usual = {"mode": "online", "project": "123", "entity": "lab", "dir": "logs"}
    for key, value in usual.items():
        monkeypatch.setenv(f"WANDB_{key.upper()}", value)
    assert load_config([]).wandb == usual
    assert load_config(["wandb.mode=disabled"]).wandb == usual | {"mode": "disabled"}


def test_the_offline_run_holds_what_the_local_record_does(tiny, tmp_path, monkeypatch, capsys):
    monkeypatch.setenv("WANDB_PROJECT", "mine")
    monkeypatch.setenv("WANDB_DIR", str(tmp_path / "my logs"))
    run = TrainingJob(load_config([*tiny, "wandb.mode=offline"])).train_replacement()
    record = run.read_record()
    *command, folder = shlex.split(capsys.readouterr().err.rpartition("this run:")[2])
    (path,) = Path(folder).glob("*.wandb")
    started, rows = logged(path)
    assert command == ["wandb", "sync"] and started.project == "mine"
    assert path.is_relative_to(tmp_path / "my logs")

    def column(key):
        return [row[key] for row in rows if key in row]

    assert values(started.config.update)["selector"] == record["config"]["selector"]
    assert column("train/loss") == [loss for _, loss in record["losses"]]
    assert column("validation/accuracy") == [epoch["accuracy"] for epoch in record["epochs"]]
    assert column("replaced") == ["features.25", "features.22"]
    assert column("kept/features.25") == [
        epoch["kept"]["features.25"] for epoch in record["epochs"]
    ]
    assert column("buckets/features.22/values") == [record["epochs"][-1]["buckets"]["features.22"]]


@pytest.mark.parametrize("failing", ["init", "log", "finish"])
def test_a_failure_of_wandb_costs_nothing(tiny, monkeypatch, capsys, failing):
    def call(name):
        def method(*args, **kwargs):
            if name == failing:
                raise ConnectionError("the server is gone")
            return type("Run", (), {"log": call("log"), "finish": call("finish")})()

        return method

    monkeypatch.setattr(wandb, "init", call("init"))
    assert TrainingJob(load_config([*tiny, "wandb.mode=online"])).train_baseline().is_finished()
    assert capsys.readouterr().err.count("the server is gone") == 1


def test_the_run_is_whole_and_unlocked_before_wandb_finishes(tiny, monkeypatch):
    job = TrainingJob(load_config([*tiny, "wandb.mode=online"]))
    run, seen = job.baseline_run, []

    def finish(exit_code):
        with FileLock(run.folder / ".lock", timeout=0):
            seen.append((run.is_finished(), len(run.read_record()["epochs"])))

    mirror = SimpleNamespace(log=lambda _: None, finish=finish)
    monkeypatch.setattr(wandb, "init", lambda **_: mirror)
    job.train_baseline()
    assert seen == [(True, 2)]


def test_the_sweep_files_command_trains_and_reports_its_metric(tiny, tmp_path):
    from wandb.sdk.launch.sweeps.utils import create_sweep_command_args

    sweep = yaml.safe_load((ROOT / "scripts/wandb-sweep.yaml").read_text())
    chosen = {
        key: {"value": p.get("values", [p.get("min")])[0]} for key, p in sweep["parameters"].items()
    }
    macros = {
        "${env}": [],
        "${interpreter}": [sys.executable],
        "${program}": [str(ROOT / sweep["program"])],
        "${args_no_hyphens}": create_sweep_command_args({"args": chosen})["args_no_hyphens"],
    }
    command = [word for part in sweep["command"] for word in macros.get(part, [part])]
    agent = os.environ | {"WANDB_SWEEP_ID": "sweep1", "WANDB_RUN_ID": "trial1"}
    subprocess.run([*command, *tiny, "wandb.mode=offline"], check=True, env=agent, cwd=tmp_path)
    (record,) = (json.loads(path.read_text()) for path in tmp_path.glob("runs/*vote*/record.json"))
    assert (record["config"]["selector"]["keep"], record["config"]["retrain"]["lr"]) == (
        0.4,
        0.0002,
    )
    (path,) = tmp_path.glob("runs/**/run-trial1.wandb")
    run, rows = logged(path)
    assert (
        run.sweep_id == "sweep1"
        and rows[-1][sweep["metric"]["name"]] == record["epochs"][-1]["accuracy"]
    )
