"""What a command accepts takes effect, and what it writes says what ran."""

import shutil
from pathlib import Path

import pytest
import torch
from helpers import same_state
from torch import nn

from alsh.experiments.config.composing import BUILT_IN, key_of, quoted
from alsh.experiments.config.loading import load_config
from alsh.experiments.config.usage import TRAINING, check_training
from alsh.experiments.errors import UserError
from alsh.experiments.harness import context
from alsh.experiments.harness.setup import StudySetup
from alsh.experiments.launching.launch import Multirun
from alsh.experiments.models import build_model
from alsh.experiments.settings import flatten, plain
from alsh.experiments.storage import fingerprint, read_record, read_tensors, write_record
from alsh.experiments.studies.common.full_size import timed_spec
from alsh.experiments.training import runs
from alsh.experiments.training.pipeline import TrainingJob
from alsh.experiments.training.saved import load_model, save_model

SMALL = ["model=alexnet", "data.limit=32", "baseline.epochs=1", "baseline.batch_size=16"]
SMALL += ["retrain.batch_size=16"]
# Another value for every key. What follows it on its line is what the key needs to have an effect.
CHANGES = """
model.name=vgg11
model.size=128
model.width=0.125
model.batchnorm=false
model.dropout=0.3
model.activation=tanh
+model.threshold=0.1 model.activation=hardshrink
+model.grey_mean=0.5 model=mnistnet model.width=0.5
+model.grey_deviation=0.5 model=mnistnet model.width=0.5
activation=softshrink
data.flip=false
data.validation=0.2
data.limit=48
data.shift=0
dense_seed=1
seed=1
warm_up.epochs=1
warm_up.lr=0.1 warm_up.epochs=1
warm_up.batch_size=8 warm_up.epochs=1
baseline.epochs=2
baseline.optimizer=adam
baseline.lr=0.01
baseline.decay=none
+baseline.decay_epochs=1 baseline.decay=step baseline.epochs=2
baseline.batch_size=8
baseline.momentum=0.5
baseline.weight_decay=0.1
baseline.label_smoothing=0.3
baseline.clip=0.001
baseline.precision=bf16
baseline.epoch_images=16
retrain.optimizer=sgd
retrain.lr=0.01
retrain.warmup_steps=0
retrain.decay=none
retrain.decay_epochs=1 retrain.decay=step schedule.post_epochs=2
retrain.batch_size=8
retrain.momentum=0.5 retrain.optimizer=sgd
retrain.weight_decay=0.5
retrain.label_smoothing=0.3
retrain.clip=0.001
retrain.distillation=0
retrain.precision=bf16
retrain.epoch_images=16
retrain.freeze_first=true
retrain.cache_first=false retrain.freeze_first=true
schedule.replacements=3
schedule.gap=2
schedule.post_epochs=2
schedule.growth=1 schedule.replacements=3
schedule.patience=1 schedule.gap=3 schedule.min_delta=99
schedule.start_tables=4
schedule.ramp_epochs=1 selector=vote
schedule.update=never
schedule.update_scope=used
schedule.refit=true selector=calibrated
schedule.equalize=true
schedule.calibration_images=8 selector=calibrated
selector.name=l1
selector.probes=1
selector.bits=3
selector.tables=2
selector.family=l2-alsh
selector.projection=kac
selector.multiprobe=3
selector.scale_filters=false
selector.neighbour_bits=true
schedule.name=other
"""
LINES = [line.split() for line in CHANGES.strip().splitlines()]


@pytest.fixture(autouse=True)
def own_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def shared(tiny, tmp_path_factory):
    """With one folder of runs for all tests here, so that they share baselines."""
    return [*tiny, *SMALL, f"paths.runs={quoted(tmp_path_factory.getbasetemp() / 'labels')}"]


def job_for(*overrides):
    return TrainingJob(load_config(overrides))


def weights_of(overrides):
    return read_tensors(job_for(*overrides).train_replacement().model_path)["model"]


def is_accepted(change, others, capsys):
    """Neither refused nor named as unused."""
    try:
        check_training([change], [job_for(*others, change).cfg], "train")
    except UserError:
        return False
    return change not in capsys.readouterr().err


def test_every_key_has_a_change_to_try():
    keys = {key for key in flatten(plain(load_config([]))) if key.partition(".")[0] in TRAINING}
    elsewhere = {
        "data.name",
        "data.root",
        "data.download",
        "model.weights",
    }  # other tests have these
    elsewhere.add("schedule.min_delta")  # and this, whose effect depends on the course of the loss
    assert keys - elsewhere <= {key_of(change) for change, *_ in LINES}


@pytest.mark.parametrize(
    ("change", "needs"),
    [
        pytest.param(
            change, needs, id=change, marks=[pytest.mark.slow] * ("activation" not in change)
        )
        for change, *needs in LINES
    ],
)
def test_an_accepted_override_changes_the_weights(change, needs, shared, capsys):
    is_label = key_of(change) in ("selector.name", "schedule.name")
    assert is_accepted(change, [*shared, *needs], capsys) != is_label
    # A gap that grows, or may end early, can come out the same by chance.
    alone = [] if key_of(change) in ("schedule.growth", "schedule.patience") else [shared]
    for others in (*alone, [*shared, *needs]) if needs else alone:
        if is_accepted(change, others, capsys):
            assert not same_state(weights_of(others), weights_of([*others, change]))


@pytest.mark.quick_cases(2)
@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("train retrain.momentum=0.5", "it belongs to retrain.optimizer=sgd"),
        ("train +model.threshold=0.1", "it belongs to model.activation=hardshrink"),
        ("train model=mnistnet +model.batchnorm=true", "mnistnet has no BatchNorm"),
        ("train +data.noise=0.1", "data has only the keys"),
        ("train schedule.refit=true", "the thesis selector is not fitted"),
        ("sweep schedule.calibration_images=8,16", "it is not used by `alsh sweep`"),
        ("search retrain.momentum=interval(0.1,0.9)", "it belongs to retrain.optimizer=sgd"),
        ("reproduce 5.5 model=alexnet", "this study sets model=mnistnet"),
        ("reproduce 5.5 selector=l1", "this study sets selector=thesis"),
        ("reproduce 5.5 model.batchnorm=true", "mnistnet, has no such setting"),
        ("reproduce 5.3 model=alexnet selector=thesis selector.keep=0.5", "has no such setting"),
        ("plot-loss selector=vote", "takes runs by name"),
    ],
)
def test_an_override_with_no_effect_is_refused_before_any_work(line, message, alsh_command):
    status, _, err = alsh_command(*line.split(), "studies.buckets.trials=1")
    assert (status, err.count("\n")) == (2, 1) and message in err and not list(Path().iterdir())


@pytest.mark.slow
def test_a_sweep_takes_a_setting_that_some_of_its_jobs_use_or_all_of_its_selectors_share():
    jobs = Multirun.checked(["retrain.optimizer=adam,sgd", "retrain.momentum=0.5"], BUILT_IN)
    check_training(jobs.overrides, jobs.samples, "sweep", swept=jobs.swept)
    seen = []
    Multirun.checked(["selector=vote,l1", "selector.keep=0.7"], BUILT_IN).run(seen.append)
    assert seen == [[f"selector={name}", "selector.keep=0.7"] for name in ("vote", "l1")]


CROSS_POLYTOPE = ["reproduce", "cross-polytope", "wandb.mode=disabled"]
CROSS_POLYTOPE += [
    f"studies.cross_polytope.{s}" for s in ("runs=2", "pairs=100", "projections=[gaussian]")
]


@pytest.mark.slow
def test_a_study_names_what_it_did_not_use_and_leaves_it_out_of_its_command(alsh_command):
    status, _, err = alsh_command(*CROSS_POLYTOPE, "retrain.lr=0.5", "studies.families.batches=1")
    assert status == 0 and err.endswith(
        "cross-polytope: retrain.lr=0.5 studies.families.batches=1\n"
    )
    footer = Path("results/quick/cross-polytope.md").read_text()
    assert (
        "cross_polytope.runs=2" in footer and "retrain" not in footer and "families" not in footer
    )
    status, _, err = alsh_command(*CROSS_POLYTOPE, "selector=vote")
    assert status == 2 and "selector=vote has no effect" in err


@pytest.mark.slow
def test_each_seed_of_a_study_keeps_its_result(alsh_command):
    assert alsh_command(*CROSS_POLYTOPE, "-m", "seed=0,1")[0] == 0
    records = list(Path("results").rglob("cross-polytope.json"))
    assert sorted(read_record(path)["context"]["seed"] for path in records) == [0, 1]
    for path in records:
        seed = read_record(path)["context"]["seed"]
        assert f"Seed {seed};" in (path.parents[1] / "cross-polytope.md").read_text()
    assert alsh_command(*CROSS_POLYTOPE, "seed=1")[0] == 0  # the same again takes its own place
    assert list(Path("results").rglob("cross-polytope.json")) == records


@pytest.mark.slow
def test_table_5_5_names_its_rule_its_training_and_the_commit_that_trained(
    tiny, alsh_command, monkeypatch
):
    words = ["reproduce", "5.5", *tiny, "data=digits", "data.root=null", "data.limit=32"]
    words += ["selector=author_march", "activation=tanh", "studies.buckets.trials=1"]
    for commit in ("a" * 40, "b" * 40):
        for module in (runs, context):
            monkeypatch.setattr(module, "current_commit", lambda commit=commit: commit)
        status, _, err = alsh_command(*words)
        assert status == 0, err
    (trained,) = (read_record(path) for path in Path("runs").glob("*-author-march-*/record.json"))
    assert trained["config"]["selector"]["neighbour_bits"]
    table = Path("results/table-5.5.md").read_text()
    assert "The rule is author-march (" in table and "baseline.epochs=2" in table
    assert "baseline.epochs=1" not in table and "That is before these overrides" in table
    assert "commit bbbbbbb; it reuses work trained at aaaaaaa" in table


def test_the_timing_studies_take_the_thesis_models_unless_the_user_says():
    for study in ("batch-time", "layer-time"):
        spec = timed_spec(StudySetup([]), study, "vgg11")
        assert (spec.size, spec.width, spec.batchnorm) == (224, 1, False)
    spec = timed_spec(StudySetup(["model.width=0.5", "activation=tanh"]), "batch-time", "vgg11")
    assert (spec.width, spec.activation) == (0.5, "tanh")


@pytest.mark.slow
def test_table_5_1_times_the_named_rule(tiny, alsh_command):
    own = ["studies.batch_time.trials=1", "studies.batch_time.batch_size=2", "model.size=32"]
    words = ["model=alexnet", "selector=l1", "selector.keep=0.25"]
    assert alsh_command("reproduce", "5.1", *tiny, *own, *words)[0] == 0
    (trial,) = read_record(Path("results/records/batch-time.json"))["trials"]
    assert trial["kept"] == [0.25] * 5
    table = Path("results/table-5.1.md").read_text()
    assert "The rule is l1 (keep 0.25)" in table and "32 pixels and width 0.0625" in table
    assert "thesis (s)" not in Path("results/table-5.1.csv").read_text()


def test_a_run_is_found_by_its_weights_contents_also_under_its_released_name(tiny):
    torch.save(build_model(job_for(*tiny, *SMALL).spec, 10).state_dict(), "start.pt")
    shutil.copy("start.pt", "moved.pt")
    first = job_for(*tiny, *SMALL, "model.weights=start.pt")
    stored = first.train_replacement(), first.baseline_run

    def found(path):
        job = job_for(*tiny, *SMALL, f"model.weights={path}")
        return job.replacement_run, job.baseline_run

    assert [run.name for run in found("moved.pt")] == [run.name for run in stored]
    released = [run.folder.with_name(f"{run.label}-{fingerprint(run.config)}") for run in stored]
    for run, folder in zip(stored, released, strict=True):
        run.folder.rename(folder)
    for path in ("start.pt", "moved.pt"):
        assert [run.folder for run in found(path)] == released
    torch.save(build_model(first.spec, 10).state_dict(), "start.pt")
    assert not any(run.is_finished() for run in found("start.pt"))


def test_a_released_run_whose_activation_was_ignored_still_opens_with_relu(tiny):
    job = job_for(*tiny, *SMALL, "+model.activation=tanh")
    config = job.baseline_run.config
    model = build_model(job.spec, 10)
    released = {key: value for key, value in config.items() if key != "activation_applied"}
    for stored, kind in ((config, nn.Tanh), (released, nn.ReLU)):
        save_model(Path("model.pt"), model, stored, {})
        assert type(load_model(Path("model.pt"))[0].features[2]) is kind
    assert fingerprint(released) not in job.baseline_run.name


def test_a_resumed_run_names_every_commit_that_trained_it(monkeypatch):
    run = runs.Run(Path("runs"), "a", {})
    write_record(run.folder / "record.json", {"commit": "first"})
    for commit in ("second", "second", "third"):
        monkeypatch.setattr(runs, "current_commit", lambda commit=commit: commit)
        run.write_record({})
    assert run.commits() == ["first", "second", "third"]
    assert run.read_record()["commit"] == "third"
