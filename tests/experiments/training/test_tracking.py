import json
import os
import re
import shlex
import struct
import subprocess
import sys
import time
from pathlib import Path
from types import SimpleNamespace
from unittest.mock import Mock

import pytest
import wandb
import yaml
from filelock import FileLock
from helpers import ROOT
from wandb.proto.wandb_internal_pb2 import Record

from alsh.experiments.commit import current_commit
from alsh.experiments.config.loading import load_config
from alsh.experiments.settings import plain
from alsh.experiments.training.loop import Trainer
from alsh.experiments.training.pipeline import TrainingJob

BLOCK = 32768


@pytest.fixture(autouse=True)
def own_cache(tmp_path_factory, monkeypatch):
    for name in ("WANDB_DATA_DIR", "WANDB_CACHE_DIR"):
        monkeypatch.setenv(name, str(tmp_path_factory.getbasetemp() / "wandb"))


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
    usual |= {"name": "7", "group": "a b", "tags": "x,y", "notes": "${not}", "job_type": "try"}
    for key, value in usual.items():
        monkeypatch.setenv(f"WANDB_{key.replace('group', 'run_group').upper()}", value)
    usual["save_model"] = False
    assert plain(load_config([]).wandb) == usual
    assert plain(load_config(["wandb.mode=disabled"]).wandb) == usual | {"mode": "disabled"}


def test_the_offline_run_holds_what_the_local_record_does(tiny, tmp_path, monkeypatch, capsys):
    monkeypatch.setenv("WANDB_PROJECT", "mine")
    monkeypatch.setenv("WANDB_DIR", str(tmp_path / "my logs"))
    run = TrainingJob(load_config([*tiny, "wandb.mode=offline"])).train_replacement()
    record = run.read_record()
    *command, folder = shlex.split(capsys.readouterr().err.rpartition("To upload:")[2])
    (path,) = Path(folder).glob("*.wandb")
    started, rows = logged(path)
    assert command == ["wandb", "sync"] and started.project == "mine"
    assert path.is_relative_to(tmp_path / "my logs")

    def column(key):
        return [row[key] for row in rows if key in row]

    assert values(started.config.update)["selector"] == record["config"]["selector"]
    assert column("train/loss") == [loss for _, loss in record["losses"]]
    assert column("validation/accuracy") == [epoch["accuracy"] for epoch in record["epochs"]]
    assert column("train/replaced") == ["features.25", "features.22"]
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
            return SimpleNamespace(
                **{name: call(name) for name in ("log", "finish", "define_metric")}
            )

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

    mirror = Mock(finish=finish)
    monkeypatch.setattr(wandb, "init", lambda **_: mirror)
    job.train_baseline()
    assert seen == [(True, 2)]


@pytest.mark.slow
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


def offline_runs(folder):
    """Each log's run, history rows, final summary and records."""
    found = []
    for path in sorted(folder.rglob("run-*.wandb")):
        records, (run, rows) = list(read_offline_run(path)), logged(path)
        summary = values(item for record in records for item in record.summary.update)
        found.append(SimpleNamespace(run=run, rows=rows, summary=summary, records=records))
    return found


@pytest.mark.slow
def test_an_interrupted_run_keeps_its_id_and_ends_with_its_results(
    tiny, tmp_path, monkeypatch, alsh_command
):
    settings = ["wandb.mode=offline", "wandb.name=mine", "wandb.tags=[a,b]", "wandb.notes=why"]
    words = ["train", *tiny, *settings, "wandb.group=g", "wandb.save_model=true", "--baseline-only"]
    step = Trainer._train_step

    def interrupted(self, *args):
        if self.step == 7:
            raise KeyboardInterrupt
        return step(self, *args)

    with monkeypatch.context() as patch:
        patch.setattr(Trainer, "_train_step", interrupted)
        assert alsh_command(*words)[0] == 130
    time.sleep(1)  # W&B names a log's folder by the second
    status, _, err = alsh_command(*words)
    first, second = offline_runs(tmp_path)
    assert status == 0 and second.run.resume  # which makes `wandb sync` add to the first log's run
    logs = sorted(map(str, tmp_path.rglob("offline-run-*")))
    assert shlex.split(err.rpartition("To upload:")[2]) == ["wandb", "sync", *logs]
    run, rows = second.run, second.rows
    assert first.run.run_id == run.run_id and rows[0]["_step"] == 6 and rows[-1]["epoch"] == 2
    assert (run.display_name, run.run_group, run.notes) == ("mine", "g", "why")
    assert (list(run.tags), run.job_type) == (["a", "b"], "baseline")
    assert rows[0]["train/learning_rate"] > rows[-1]["train/learning_rate"] > 0
    assert ("*", "epoch") in {(r.metric.glob_name, r.metric.step_metric) for r in second.records}
    names = {key for row in (*rows, second.summary) for key in row if key[0] != "_"} - {"epoch"}
    assert all(re.fullmatch(r"[a-z]+/[a-z_]+", name) for name in names)
    (folder,) = tmp_path.glob("runs/*-dense-*")
    tested = float(alsh_command("evaluate", folder)[1].split()[2].rstrip("%"))
    assert second.summary["test/accuracy"] == pytest.approx(tested, abs=0.01)
    assert second.summary["cost/macs"] > 0 and second.summary["cost/speed_up"] > 0
    assert [r.artifact.type for r in second.records if r.HasField("artifact")] == ["model"]
    commit = json.loads((folder / "record.json").read_text())["commit"]
    assert commit == current_commit() == values(run.config.update).get("commit")


@pytest.mark.slow
def test_a_sweeps_jobs_share_a_group_and_log_their_results_and_ranking(
    tiny, tmp_path, alsh_command
):
    words = ["wandb.mode=offline", "model=alexnet", "selector=l1", "dense_seed=0", "seed=0,1"]
    status, out, err = alsh_command("sweep", *tiny, *words)
    assert status == 0 and "mean accuracy" in out
    (notice,) = (line for line in err.splitlines() if "W&B" in line)
    listing = shlex.split(notice.rpartition("To upload:")[2].replace("wandb sync", "ls -d"))
    assert len(subprocess.check_output(listing).splitlines()) == len(offline_runs(tmp_path)) == 4
    (folder,) = tmp_path.glob("runs/sweep-*")
    runs = offline_runs(tmp_path)
    assert {each.run.run_group for each in runs} == {folder.name}
    jobs = [each.summary for each in runs if each.run.job_type == "retrain"]
    (ranking,) = (each for each in runs if each.run.job_type == "ranking")
    assert len(jobs) == 2 and all(job["cost/macs"] and job["cost/speed_up"] for job in jobs)
    mean = sum(job["validation/accuracy"] for job in jobs) / 2
    assert ranking.summary["sweep/1/accuracy"] == pytest.approx(mean)
    kinds = {key: value for row in ranking.rows for key, value in row.items() if "_type" in key}
    assert kinds["tables/sweep/_type"] == "table-file"
    assert kinds["figures/sweep/_type"] == "image-file"


def test_a_study_logs_its_table_with_the_published_values(tiny, tmp_path, alsh_command):
    assert alsh_command("reproduce", "5.2", *tiny, "wandb.mode=offline", "model=alexnet")[0] == 0
    (path,) = tmp_path.glob("runs/studies/**/table-5.2*.table.json")
    table = json.loads(path.read_text())
    row = dict(zip(table["columns"], table["data"][0], strict=True))
    assert (row["model"], row["replacements"], row["replacements, published"]) == (
        "alexnet",
        2,
        "4",
    )
