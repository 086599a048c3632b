"""Files written by the first release. Later releases must open them; never regenerate them."""

import shutil

import pytest
import torch
from helpers import ROOT
from torch import nn

import alsh
from alsh.experiments.config.composing import quoted
from alsh.experiments.config.loading import load_config
from alsh.experiments.errors import UserError
from alsh.experiments.reports.build import report_study
from alsh.experiments.storage import read_record, read_tensors
from alsh.experiments.training.pipeline import TrainingJob
from alsh.experiments.training.saved import load_model
from alsh.hashing import LSHIndex
from alsh.sketch import RepresenterSketch

V1 = ROOT / "tests/fixtures/v1"
RUN = [
    "model=mnistnet",
    "model.width=0.0625",
    "data.limit=128",
    "baseline.epochs=1",
    "selector=vote",
    "baseline.precision=fp32",
    "retrain.precision=fp32",
    "wandb.mode=disabled",
    "device=cpu",
]


def layers():
    conv = nn.Conv2d(2, 6, 2)
    later = ("patch", "redrawn")
    names = [name for name in alsh.nn.selectors.SELECTORS if name not in later]
    return {name: alsh.convert(conv, name) for name in names} | {
        "linear": alsh.LSHLinear(4, 12, keep=0.3, tables=4),
        "hashing": alsh.HashingLayer(4, 6, "kac"),
        "structured": alsh.StructuredLinear(4, 6),
    }


def expected():
    return torch.load(V1 / "outputs.pt", weights_only=True)


def test_state_dicts():
    model, saved = nn.ModuleDict(layers()).eval(), expected()
    model.load_state_dict(torch.load(V1 / "state-dict.pt", weights_only=True))
    for name, layer in model.items():
        torch.testing.assert_close(layer(saved["x"]), saved[name])


def test_a_layer_with_patch_tables():
    saved = torch.load(V1.with_name("patch-v1") / "layer.pt", weights_only=True)
    layer = alsh.convert(nn.Conv2d(2, 6, 2), "patch", fixed=0.7, tables=3, bits=2).eval()
    layer.load_state_dict(saved["state"])
    torch.testing.assert_close(layer(saved["x"]), saved["output"])


def test_a_linear_layer_with_a_subspace():
    saved = torch.load(V1 / "subspace.pt", weights_only=True)
    layer = alsh.LSHLinear(4, 12, keep=0.3, tables=4, rank=2).eval()
    layer.load_state_dict(saved["state"])
    torch.testing.assert_close(layer(saved["x"]), saved["output"])


def test_an_index_a_sketch_and_a_model():
    saved = expected()
    rows = saved["x"].flatten(0, 2)
    assert torch.equal(LSHIndex.load(V1 / "index.pt").query(rows, 2).ids, saved["index"])
    torch.testing.assert_close(RepresenterSketch.load(V1 / "sketch.pt")(rows), saved["sketch"])
    digit = torch.linspace(-1, 1, 784).view(1, 1, 28, 28)
    torch.testing.assert_close(load_model(V1 / "model.pt")[0](digit), saved["model"])


def test_a_checkpoint_is_found_and_carries_on(tmp_path, capsys):
    record = read_record(V1 / "record.json")
    (tmp_path / record["name"]).mkdir()
    shutil.copy(V1 / "checkpoint.pt", tmp_path / record["name"])
    run = TrainingJob(load_config([*RUN, f"paths.runs={quoted(tmp_path)}"])).train_replacement()
    assert f"Resuming {record['name']}" in capsys.readouterr().out
    assert run.read_record()["losses"][: len(record["losses"])] == record["losses"]


def test_a_result_record(tmp_path):
    (table,) = report_study(V1, "top-replacement", into=tmp_path)
    assert table.rows["digits", "alexnet", "vote"]["accuracy (%)"] == expected()["accuracy"]


def test_newer_and_foreign_files_are_refused(tmp_path):
    (tmp_path / "record").write_text('{"format_version": 2}')
    with pytest.raises(UserError, match="format version 2"):
        read_record(tmp_path / "record")
    torch.save({"format_version": 1, "code": print}, tmp_path / "model")
    with pytest.raises(UserError, match="more than tensors"):
        read_tensors(tmp_path / "model")


def test_a_finished_run_is_continued_from_its_optimisers_state(tmp_path, capsys):
    sample = V1.with_name("optimizer-v1")
    record = read_record(sample / "record.json")
    shutil.copytree(sample, tmp_path / record["name"])
    longer = [*RUN, "baseline.decay=none", "baseline.epochs=2", f"paths.runs={quoted(tmp_path)}"]
    run = TrainingJob(load_config(longer)).train_baseline()
    assert f"Continuing {record['name']} after its 1 epoch\n" in capsys.readouterr().out
    assert run.read_record()["losses"][: len(record["losses"])] == record["losses"]
