import errno
import os
import shutil
import signal
import socket
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch
import torchvision
from helpers import make_images, same_state, write_cifar_binary

import alsh
from alsh.conversion.convert import alsh_layers
from alsh.experiments.config.composing import quoted
from alsh.experiments.config.loading import load_config
from alsh.experiments.errors import UserError
from alsh.experiments.models import ModelSpec, build_model, convolution_names, load_pretrained
from alsh.experiments.storage import read_tensors
from alsh.experiments.training.loop import Trainer
from alsh.experiments.training.pipeline import TrainingJob
from alsh.experiments.training.saved import load_model
from alsh.experiments.training.sharing import SharingActiveSets


def pipeline(*overrides):
    return TrainingJob(load_config(overrides))


def weights(run):
    return read_tensors(run.model_path)["model"]


_unbroken = {}


def unbroken(overrides, tmp_path):
    """The weights of a run that nothing disturbs, which is trained once for all tests."""
    job = pipeline(*overrides, f"paths.runs={quoted(tmp_path / 'unbroken')}")
    if (name := job.replacement_run.name) not in _unbroken:
        _unbroken[name] = weights(job.train_replacement())
    return _unbroken[name]


@pytest.fixture
def with_baseline(tmp_path_factory):
    """Gives a config its dense model from a folder that all tests share."""

    def copy(*overrides):
        shared = f"paths.runs={quoted(tmp_path_factory.getbasetemp() / 'baselines')}"
        job = pipeline(*overrides)
        shutil.copytree(
            pipeline(*overrides, shared).train_baseline().folder, job.baseline_run.folder
        )
        return job

    return copy


@pytest.mark.parametrize("name", ["alexnet", "vgg11"])
def test_full_size_models_are_torchvisions(name):
    with torch.device("meta"):
        ours, theirs = build_model(ModelSpec(name, 224), 1000), torchvision.models.get_model(name)
    assert repr(ours.features) == repr(theirs.features).replace("inplace=False", "inplace=True")
    assert {k: v.shape for k, v in ours.state_dict().items()} == {
        k: v.shape for k, v in theirs.state_dict().items()
    }


@pytest.mark.parametrize("selector", ["thesis", "oracle"])
def test_sharing_in_training_gives_the_models_own_gradients(selector):
    dense = build_model(ModelSpec("vgg11", 32, 0.125, dropout=0), 10).double()
    model, x = (
        alsh.convert(dense, selector, layers=[*convolution_names(dense)[1::2], "features.16"]),
        torch.randn(3, 3, 32, 32).double(),
    )
    ours, theirs = (
        torch.autograd.grad(m(x).square().sum(), model.parameters())
        for m in (SharingActiveSets(model), model)
    )
    torch.testing.assert_close(ours, theirs)


def test_training_learns_and_the_saved_model_is_evaluated_by_one_command(
    tiny, tiny_cifar, alsh_command
):
    settings = [
        *tiny,
        "model=alexnet",
        "model.width=0.125",
        "baseline.epochs=25",
        "selector=calibrated",
        "selector.keep=0.9",
    ]
    status, out, _ = alsh_command("train", *settings)
    assert status == 0 and "estimated training time" in out
    status, out, _ = alsh_command(
        "evaluate", pipeline(*settings).replacement_run.folder, "--data", tiny_cifar
    )
    assert status == 0 and float(out.split()[2].rstrip("%")) > 50


@pytest.mark.quick_cases(1)
@pytest.mark.parametrize(
    ("overrides", "epochs", "total"),
    [
        (["schedule.gap=2"], [0, 2, 4], 5),
        (["schedule.gap=0"], [0, 0, 0], 1),
        (["schedule=growing"], [0, 1, 3], 4),
        (["schedule=plateau", "schedule.min_delta=99"], [0, 2, 4], 5),
        (["schedule=tables", "schedule.start_tables=5"], [0, 1, 2], 5),
        (["selector=calibrated", "schedule.ramp_epochs=1", "schedule.refit=true"], [0, 1, 2], 4),
    ],
)
def test_schedules(tiny, with_baseline, overrides, epochs, total):
    job = with_baseline(*tiny, "schedule.replacements=3", "retrain.epoch_images=32", *overrides)
    record = job.train_replacement().read_record()
    assert record["replacements"] == [
        {"epoch": epoch, "layer": f"features.{index}"}
        for epoch, index in zip(epochs, (25, 22, 18), strict=True)
    ]
    assert len(record["epochs"]) == total and record["layers"] == job.layers


def test_plateau_waits_while_the_loss_falls(tiny):
    plan = pipeline(*tiny, "schedule=plateau").plan
    history = {"replacements": [{"epoch": 0}], "epochs": [{"loss": loss} for loss in (3, 2, 1)]}
    assert not plan._is_due(history)
    history["epochs"].append({"loss": 0.995})
    assert plan._is_due(history)


def test_removing_a_table_leaves_the_others_alone():
    ten, three = (
        alsh.ALSHConv2d(3, 8, 3, tables=n, seed=0).selector.hash.projection.matrix()
        for n in (10, 3)
    )
    assert torch.equal(ten[:15], three)


@pytest.mark.quick_cases(1)
@pytest.mark.parametrize("step", [3, 6, 9])
@pytest.mark.parametrize(
    "extra",
    [
        ["schedule.update=step", "schedule.update_scope=used", "model.dropout=0.3"],
        ["selector=calibrated"],
    ],
)
def test_after_ctrl_c_the_same_command_ends_with_the_same_weights(
    tiny, with_baseline, tmp_path, monkeypatch, alsh_command, step, extra
):
    settings = [*tiny, "model=alexnet", *extra, "checkpoint_seconds=0"]
    with_baseline(*settings)
    original = Trainer._train_step

    def interrupted(self, *args):
        if self.teacher is not None and self.step == step:
            raise KeyboardInterrupt
        return original(self, *args)

    with monkeypatch.context() as patch:
        patch.setattr(Trainer, "_train_step", interrupted)
        assert alsh_command("train", *settings)[0] == 130
    assert f"at step {step}" in alsh_command("train", *settings)[1]
    assert same_state(weights(pipeline(*settings).replacement_run), unbroken(settings, tmp_path))


@pytest.mark.slow
def test_after_sigkill_the_same_command_ends_with_the_same_weights(tiny, tmp_path):
    settings = [*tiny, "schedule.gap=3", "schedule.post_epochs=3"]
    run = pipeline(*settings).replacement_run
    with subprocess.Popen([sys.executable, "-m", "alsh", "train", *settings]) as process:
        while not run.checkpoint_path.exists() and process.poll() is None:
            time.sleep(0.005)
        process.kill()
    assert process.returncode == -signal.SIGKILL and not run.is_finished()
    assert same_state(
        weights(pipeline(*settings).train_replacement()), unbroken(settings, tmp_path)
    )


@pytest.mark.quick_cases(1)
@pytest.mark.parametrize("writes", [2, 5, 8, 11])
def test_after_a_full_disk_the_same_command_ends_with_the_same_weights(
    tiny, tmp_path, monkeypatch, alsh_command, writes
):
    allowed, tiny = iter(range(writes)), [*tiny, "model=alexnet"]

    def fsync(_):
        if next(allowed, None) is None:
            raise OSError(errno.ENOSPC, "No space left on device")

    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", fsync)
        status, _, err = alsh_command("train", *tiny)
    assert status == 2 and "No space left" in err and not list(tmp_path.rglob("*.partial"))
    assert same_state(weights(pipeline(*tiny).train_replacement()), unbroken(tiny, tmp_path))


def test_a_nan_loss_stops_the_run_and_keeps_the_checkpoint(tiny, monkeypatch):
    job, original = pipeline(*tiny), Trainer._train_step
    monkeypatch.setattr(
        Trainer,
        "_train_step",
        lambda s, n, x, y: original(s, n, x * (torch.nan if s.step == 8 else 1), y),
    )
    with pytest.raises(UserError, match=r"loss became nan in epoch 2, step 9.*checkpoint\.pt"):
        job.train_baseline()
    saved = read_tensors(job.baseline_run.checkpoint_path)
    assert saved["step"] == 5 and all(t.isfinite().all() for t in saved["model"].values())


def test_work_is_reused_only_for_the_same_config_and_data(tiny, tmp_path):
    folder = tmp_path / "copy"
    moved = [*tiny, f"data.root={quoted(folder)}"]
    first = pipeline(*tiny).train_baseline()
    write_cifar_binary(folder, make_images(200), make_images(70, seed=1))
    for same in (moved, [*tiny, "selector=vote", "retrain.lr=0.5"]):
        assert pipeline(*same).baseline_run.is_finished()
    write_cifar_binary(folder, make_images(200, seed=5), make_images(70, seed=1))
    for other in (moved, [*tiny, "seed=1"], [*tiny, "baseline.lr=0.2"]):
        assert pipeline(*other).baseline_run.folder != first.folder


def test_a_second_process_waits_and_reuses_the_result(tiny):
    job = pipeline(*tiny)
    with ThreadPoolExecutor(1) as pool, job.baseline_run.locked():
        waiting = pool.submit(job.train_baseline)
        time.sleep(0.5)
        assert not waiting.done() and not job.baseline_run.checkpoint_path.exists()
        job.baseline_run.model_path.write_text("finished by the first")
    assert waiting.result().model_path.read_text() == "finished by the first"


def test_the_thesis_profile_with_weights_from_a_file(tiny, tmp_path):
    source = build_model(ModelSpec("alexnet", 224, 0.0625), 1000).state_dict()
    torch.save(source, tmp_path / "imagenet.pt")
    paths = [
        override
        for override in tiny
        if override.startswith(("data.", "paths.", "wandb.", "model."))
    ]
    job = pipeline(
        "profile=thesis",
        "model=alexnet",
        *paths,
        f"model.weights={quoted(tmp_path / 'imagenet.pt')}",
        "data.limit=4",
        "baseline.epochs=1",
        "schedule.gap=1",
        "schedule.post_epochs=1",
    )
    model, _ = load_model(job.train_replacement().model_path)
    assert [type(m).__name__ for m in model.features if isinstance(m, torch.nn.Conv2d)] == [
        "Conv2d"
    ] + ["ALSHConv2d"] * 4
    assert next(job.task.test.batches(2))[0].shape == (2, 3, 224, 224)
    torch.testing.assert_close(
        model.features[0].weight, source["features.0.weight"], atol=1e-3, rtol=0
    )
    assert [job.retrain_recipe.rate(0, at, 50) for at in (None, 29.5, 30.5)] == pytest.approx(
        [1e-3, 1e-3, 1e-4]
    )
    spec = ModelSpec("vgg11", 224, 0.0625, weights=str(tmp_path / "imagenet.pt"))
    with pytest.raises(UserError, match="does not fit this vgg11"):
        load_pretrained(build_model(spec, 10), spec)


RANK_SCRIPT = """
import sys, torch
from alsh.cli import main
from alsh.experiments.training import distributed, loop

note_loss = loop.Trainer._note_loss
def keep(self, *args):
    torch.save(self.model.state_dict(), f"{sys.argv[1]}/rank{distributed.rank()}.pt")
    note_loss(self, *args)
loop.Trainer._note_loss = keep
sys.exit(main(["train", *sys.argv[2:]]))
"""


@pytest.mark.slow
def test_two_ranks_end_with_identical_weights_and_tables(tiny, tmp_path):
    (tmp_path / "rank.py").write_text(RANK_SCRIPT)
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    settings = [*tiny, "selector=vote", "schedule.update=step", "schedule.update_scope=used"]
    launch = [
        "-m",
        "torch.distributed.run",
        "--nproc-per-node=2",
        "--master-addr=127.0.0.1",
        f"--master-port={port}",
        "--local-addr=127.0.0.1",
    ]
    environment = os.environ | {"GLOO_SOCKET_IFNAME": "lo0" if sys.platform == "darwin" else "lo"}
    subprocess.run(
        [sys.executable, *launch, tmp_path / "rank.py", tmp_path, *settings],
        check=True,
        timeout=240,
        env=environment,
    )
    first, second = (torch.load(tmp_path / f"rank{rank}.pt") for rank in (0, 1))
    assert "features.22.selector.filter_codes" in first and same_state(first, second)
    assert same_state(first, weights(pipeline(*settings).replacement_run))
    assert len(list((tmp_path / "runs").iterdir())) == 2


def test_warm_up_trains_the_classifier_and_leaves_the_convolutions(tiny):
    still = ["model=alexnet", "model.batchnorm=false", "baseline.epochs=1", "baseline.lr=1e-30"]
    cold, warm = (
        weights(pipeline(*tiny, *still, f"warm_up.epochs={epochs}").train_baseline())
        for epochs in (0, 1)
    )
    changed = {key.partition(".")[0] for key in cold if not torch.equal(cold[key], warm[key])}
    assert changed == {"classifier"}


def test_equalized_retraining_shares_the_baseline_and_starts_from_equal_norms(tiny):
    plain, equalized = (
        pipeline(*tiny),
        pipeline(*tiny, "schedule.equalize=true", "retrain.lr=1e-30"),
    )
    assert plain.baseline_run == equalized.baseline_run
    assert (
        "equalize" not in plain.replacement_run.config["schedule"]
    )  # stored runs keep their names
    state = weights(equalized.train_replacement())
    norms = [
        w.flatten(1).norm(dim=1) for k, w in state.items() if k.endswith(".weight") and w.dim() == 4
    ]
    assert len(norms) == 8 and all(torch.allclose(n, n[0], rtol=1e-4) for n in norms)


def test_patch_tables_train_and_reopen(tiny, with_baseline):
    job = with_baseline(*tiny, "selector=patch", "selector.tables=4", "schedule.refit=true")
    layers = alsh_layers(load_model(job.train_replacement().model_path)[0]).values()
    assert len(layers) == 2 and all(layer.selector.table.any() for layer in layers)


def test_seeds_can_retrain_one_dense_model(tiny):
    tiny = [*tiny, "model=alexnet", "data.limit=64"]
    first, second = (pipeline(*tiny, "dense_seed=0", f"seed={seed}") for seed in (0, 1))
    own = pipeline(*tiny, "seed=1")
    assert first.replacement_run.name == pipeline(*tiny).replacement_run.name
    assert first.baseline_run == second.baseline_run != own.baseline_run
    assert len({job.replacement_run.name for job in (first, second, own)}) == 3
    dense = weights(second.train_baseline())
    first.baseline_run.model_path.unlink()
    assert same_state(dense, weights(first.train_baseline()))
    assert not same_state(weights(first.train_replacement()), weights(second.train_replacement()))


@pytest.mark.quick_cases(1)
@pytest.mark.parametrize(
    "before", ["selector=vote", "retrain.epoch_images=64", "retrain.batch_size=16", "seed=1"]
)
def test_soft_targets_kept_from_another_run_change_no_weight(tiny, with_baseline, tmp_path, before):
    settings = [*tiny, "model=alexnet", "dense_seed=0"]
    with_baseline(*settings, before).train_replacement()
    assert same_state(
        weights(pipeline(*settings).train_replacement()), unbroken(settings, tmp_path)
    )


@pytest.mark.slow
@pytest.mark.parametrize("length", ["baseline.epochs", "schedule.post_epochs"])
def test_a_longer_run_continues_a_shorter_one_to_the_same_weights(tiny, tmp_path, length, capsys):
    settings = [*tiny, "model=alexnet", "data.limit=64", "baseline.decay=none"]
    settings += ["retrain.decay=step", "retrain.decay_epochs=2"]
    short = pipeline(*settings, f"{length}=1").train_replacement()
    before = short.model_path.read_bytes()
    capsys.readouterr()
    longer = pipeline(*settings, f"{length}=3").train_replacement()
    out, label = capsys.readouterr().out, "dense" if "baseline" in length else "thesis"
    assert out.count("Continuing") == 1 and f"{label}: epoch 1," not in out
    assert same_state(weights(longer), unbroken([*settings, f"{length}=3"], tmp_path))
    assert short.model_path.read_bytes() == before


@pytest.mark.parametrize(
    ("decay", "why"),
    [("triangle", "fits the learning rate to a run's length"), ("none", "without its optimiser")],
)
def test_a_run_that_cannot_be_continued_says_why(tiny, decay, why, capsys):
    settings = [*tiny, "model=alexnet", "data.limit=32", f"baseline.decay={decay}"]
    short = pipeline(*settings, "baseline.epochs=1").train_baseline()
    (short.folder / "optimizer.pt").unlink(missing_ok=True)  # as the releases stored it
    capsys.readouterr()
    pipeline(*settings).train_baseline()
    out = capsys.readouterr().out
    assert f"{short.name} cannot be continued" in out and why in out and "epoch 1," in out
