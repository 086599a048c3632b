"""What the comparison with the author's code rests on: its controls and its statistics."""

import numpy as np
import pytest
import torch
from helpers import same_state
from torch import nn

import alsh
from alsh.experiments.benchmark.trained import active_set_overlap
from alsh.experiments.config.composing import quoted
from alsh.experiments.config.loading import load_config
from alsh.experiments.data.batches import Examples, Preprocessing
from alsh.experiments.data.images import Split
from alsh.experiments.models import build_model, convolution_names
from alsh.experiments.reports.cells import read_cells
from alsh.experiments.reports.output import Output
from alsh.experiments.storage import read_tensors
from alsh.experiments.studies.thesis import buckets
from alsh.experiments.training.frozen_stem import RunningStem, freeze_stem
from alsh.experiments.training.loop import Trainer
from alsh.experiments.training.pipeline import TrainingJob
from alsh.experiments.training.schedule import NoReplacement
from alsh.experiments.training.sharing import SharingActiveSets


def job_for(*overrides):
    return TrainingJob(load_config(overrides))


@pytest.mark.parametrize(
    ("option", "settings"),
    [
        ("author_march", ["scale_filters=false", "neighbour_bits=true"]),
        ("author_april", ["scale_filters=false"]),
    ],
)
def test_the_authors_options_are_settings_of_thesis(option, settings):
    run = job_for(f"selector={option}").replacement_run
    assert run == job_for(*(f"selector.{setting}" for setting in settings)).replacement_run
    assert run.label.endswith(option.replace("_", "-"))


@pytest.mark.slow
@pytest.mark.parametrize("cached", [True, False])
def test_the_frozen_stem_gives_the_models_outputs_and_stays_as_it_was(
    cached, tiny, tmp_path, monkeypatch
):
    settings = [*tiny, "model=alexnet", "retrain.freeze_first=true", "checkpoint_seconds=0"]
    settings += [] if cached else ["retrain.cache_first=false", "retrain.precision=auto"]
    job, rows = job_for(*settings), np.array([5, 0, 77])
    dense = job.dense_model()
    stem = (freeze_stem if cached else RunningStem)(dense, job.task, job.device)
    torch.manual_seed(0)
    outputs, labels = stem.take(rows, job.device)
    torch.manual_seed(0)
    x, y = job.task.train.take(rows, augment=not cached)
    ours = SharingActiveSets(dense, stem.depth)(outputs)
    torch.testing.assert_close(ours, dense(x), atol=1e-3, rtol=0)
    assert torch.equal(labels, y)

    step = Trainer._train_step
    with monkeypatch.context() as patch, pytest.raises(ZeroDivisionError):
        patch.setattr(Trainer, "_train_step", lambda s, *args: step(s, *args) + 0 / (s.step - 8))
        job.train_replacement()
    resumed = read_tensors(job.train_replacement().model_path)["model"]
    convolutions = [f"{name}.weight" for name in convolution_names(dense)]
    moved = [not torch.equal(resumed[key], dense.state_dict()[key]) for key in convolutions]
    assert moved == [False, True, True, True, True]
    unbroken = job_for(*settings, f"paths.runs={quoted(tmp_path / 'other')}").train_replacement()
    assert same_state(resumed, read_tensors(unbroken.model_path)["model"])


def test_the_dense_control_has_the_learning_rates_of_replacement(tiny, monkeypatch):
    falls = ["retrain.decay=step", "retrain.decay_epochs=1", "retrain.warmup_steps=0"]
    job = job_for(*tiny, *falls, "schedule.gap=2", "schedule.post_epochs=2", "data.limit=32")
    job.train_baseline()
    rates = []
    monkeypatch.setattr(
        Trainer, "_seed_step", lambda self: rates.append(self.optimizer.param_groups[0]["lr"])
    )
    job.train_replacement()
    control = job.retrain(job.retraining_run("longer"), job.dense_model, NoReplacement(job.plan))
    assert rates == pytest.approx([1e-3, 1e-3, 1e-3, 1e-4] * 2)
    assert control.read_record()["layers"] == {}


@pytest.mark.slow
def test_the_random_control_has_the_macs_of_author_march(tiny, tmp_path, alsh_command):
    own = ["cells=[{dataset:cifar10,epoch_images:32,seeds:1}]", "methods=[author-march,random]"]
    own = [f"studies.retraining_length.{setting}" for setting in (*own, "single_images=2")]
    status, _, err = alsh_command("reproduce", "retraining-length", *tiny, "model.width=0.25", *own)
    assert status == 0, err
    cells = read_cells(tmp_path / "results/records/retraining-length.json")
    start, march, random = (cell["test"] for cell in cells)
    assert march["macs"] <= random["macs"] < 1.02 * march["macs"] < start["macs"]
    assert [cell["images"] for cell in cells] == [0, 4 * 32, 4 * 32]
    assert random["overlap"] == [1, 1]


def test_overlap_is_the_intersection_over_the_union(monkeypatch):
    layer = alsh.ALSHConv2d(3, 8, 1)
    sets = iter([[0, 1, 2], [1, 2, 3], [7]])
    monkeypatch.setattr(layer, "select", lambda x: torch.tensor([next(sets)]))
    split = Split(np.zeros((192, 2, 2, 3), np.uint8), np.zeros(192, np.int64))
    examples = Examples(split, np.arange(192), Preprocessing(2, 3, False, 0))
    assert active_set_overlap(nn.Sequential(layer), examples) == [(2 / 4 + 0) / 2]


def test_table_5_5_averages_the_tables_before_it_takes_the_maximum():
    trial = {"trial": 1, "activation": "relu", "accuracy": 90.0, "counts": [[[8, 0], [2, 6]]] * 2}
    out = Output(None, draw=False)
    buckets.report({"settings": {"dataset": "mnist", "overrides": []}, "trials": [trial]}, out)
    row = out.tables[0].rows["relu", "mean"]
    assert (row["conv 1 max"], row["conv 1 deviation"]) == (5, 1)
    assert (row["conv 1 max, single tables"], row["conv 1 deviation, single tables"]) == (7, 3)
    assert out.tables[1].rows["relu",]["conv 2"] == 0.2


def test_table_5_5_has_the_authors_threshold_and_normalisation():
    settings = load_config([]).studies.buckets.model
    spec = job_for("model=mnistnet", "model.activation=hardshrink", *settings).spec
    assert build_model(spec, 10).features[1].lambd == 0.3
    black = spec.preprocessing(False, 0)(np.zeros((1, 28, 28, 1), np.uint8), False)
    torch.testing.assert_close(black, torch.full((1, 1, 28, 28), -0.485 / 0.229))
