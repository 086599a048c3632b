"""A user's selector, model and activation, as docs/own-idea.md has them."""

import csv
import re
import shlex
import sys
from pathlib import Path

import pytest
import torch
from helpers import ROOT, same_state
from torch import nn

import alsh
from alsh.experiments.config.composing import Source
from alsh.experiments.config.loading import load_config
from alsh.experiments.errors import UserError
from alsh.experiments.harness.setup import StudySetup
from alsh.experiments.models import ModelSpec, build_model, load_pretrained
from alsh.experiments.own_code import instantiate
from alsh.experiments.storage import read_tensors, write_tensors
from alsh.experiments.training.loop import Trainer
from alsh.experiments.training.pipeline import TrainingJob

PAGE = (ROOT / "docs/own-idea.md").read_text()
MORE = """
from torch import nn
from alsh.selectors import Vote

LAST = 2

class Reversed(Vote):
    def choose(self, counts):
        return super().choose(-counts)

class Flat(Mine):
    def forward(self, conv, x):
        return super().forward(conv, x)[0]

def net(num_classes, groups=LAST):
    convs = nn.Conv2d(3, 4, 3, 2), nn.Conv2d(4, 4, 3, groups=groups), nn.Conv2d(4, 8, 3, bias=False)
    return nn.Sequential(*convs, nn.AdaptiveAvgPool2d(1), nn.Flatten(), nn.Linear(8, num_classes))

def ten(**_):
    return net(10)

def plain():
    return net(10)
"""


def blocks(language):
    return re.findall(rf"```{language}\n(.*?)```", PAGE, re.DOTALL)


def write_lab(code):
    Path("lab.py").write_text(code)
    sys.modules.pop("lab", None)


@pytest.fixture(autouse=True)
def readers_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", sys.path.copy())
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    write_lab(blocks("python")[0] + MORE)
    files = dict(zip(re.findall(r"`(mine/\S+\.yaml)`", PAGE), blocks("yaml"), strict=True))
    files |= {
        f"mine/model/{name}.yaml": f"_target_: lab.{name}" for name in ("net", "ten", "plain")
    }
    files |= {f"mine/selector/{n.lower()}.yaml": f"_target_: lab.{n}" for n in ("Reversed", "Flat")}
    for name, text in files.items():
        Path(name).parent.mkdir(parents=True, exist_ok=True)
        Path(name).write_text(text)
    yield
    sys.modules.pop("lab", None)


@pytest.fixture
def small(tiny):
    """With the default folders, and no key that only our models have."""
    return [o for o in tiny if not o.startswith(("paths.", "model."))] + ["data.limit=32"]


def job_for(*overrides):
    return TrainingJob(load_config(overrides, Source(extra=Path("mine").resolve())))


def rows_of(path):
    return list(csv.DictReader(path.read_text().splitlines()))


@pytest.mark.slow
def test_the_page_goes_from_a_selector_to_a_table_and_a_plot(small, alsh_command):
    sweep, plot, table, evaluate = (
        shlex.split(line)[1:] for line in blocks("bash")[0].splitlines()
    )
    for words in (
        [*sweep, *small, "model.width=0.0625"],
        plot,
        [*table, *small, "model.width=0.0625"],
    ):
        status, _, err = alsh_command(*words)
        assert status == 0, err
    rows = rows_of(next(Path().glob("runs/quick/sweep-*/sweep.csv")))
    assert sorted((row["selector"], row["seed"]) for row in rows) == [
        (name, seed) for name in ("mine", "random") for seed in "01"
    ]
    assert len({row["MACs (M)"] for row in rows}) == 1 and Path("runs/loss.png").exists()
    methods = {row["method"] for row in rows_of(Path("results/quick/table-5.4.csv"))}
    assert methods >= {"dense", "thesis", "mine"}

    run = next(row["run"] for row in rows if row["selector"] == "mine")
    evaluate = [word.replace("RUN", run) for word in evaluate]
    del sys.modules["lab"]
    status, _, err = alsh_command(*evaluate[:-1])
    assert status == 2 and "'lab.Mine'" in err and evaluate[-1] in err and "lab" not in sys.modules
    status, out, _ = alsh_command(*evaluate)
    assert status == 0 and "50% of the filters" in out


@pytest.mark.slow
def test_the_pages_model_and_activation_train_and_get_their_rows(small, alsh_command):
    resnet, gelu = (shlex.split(line)[1:] for line in blocks("bash")[1].splitlines())
    table = ["reproduce", "5.4", *resnet[1:-1]]
    for words in ([*resnet, *small], [*gelu, *small, "model.width=0.0625"], [*table, *small]):
        status, _, err = alsh_command(*words)
        assert status == 0, err
    cells = {(row["model"], row["method"]) for row in rows_of(Path("results/quick/table-5.4.csv"))}
    assert cells >= {("resnet18", name) for name in ("dense", "thesis", "mine")}
    assert alsh_command("evaluate", "resnet18-cifar10-mine", "--trust-code")[0] == 0


def test_an_own_model_and_a_subclass_resume_exactly(small, monkeypatch):
    settings = [*small, "model=net", "selector=reversed", "selector.keep=0.75", "warm_up.epochs=1"]
    settings += ["schedule.replacements=1", "schedule.post_epochs=3"]
    job, step = job_for(*settings), Trainer._train_step
    job.train_baseline()
    with monkeypatch.context() as patch, pytest.raises(ZeroDivisionError):
        patch.setattr(Trainer, "_train_step", lambda s, *args: step(s, *args) + 0 / (s.step - 2))
        job.train_replacement()
    resumed, whole = (
        job_for(*settings, *more).train_replacement() for more in ([], ["paths.runs=b"])
    )
    assert same_state(*(read_tensors(run.model_path)["model"] for run in (resumed, whole)))
    model = job.load(resumed)
    assert resumed.label == "net-cifar10-reversed" and model[-1].out_features == 10
    assert (type(model[2].selector).__name__, model[2].selector.keep) == ("Reversed", 0.75)
    assert job_for(*settings, "schedule.replacements=2").layers.keys() == {
        "2",
        "0",
    }  # not the grouped


def test_a_job_imports_only_what_its_own_config_names(small):
    job = job_for(*small, "model=net")
    run = job.train_baseline()
    saved = read_tensors(run.model_path)
    saved["config"]["model"]["groups"] = {"_target_": "never_imported.thing"}
    write_tensors(run.model_path, saved)
    with pytest.raises(UserError, match=r"names 'never_imported\.thing', and opening"):
        job.dense_model()


def test_text_among_a_targets_arguments_is_never_resolved():
    with pytest.raises(UserError, match="cannot hold the text"):
        instantiate({"_target_": "lab.Mine", "keep": ["${oc.env:HOME}"]}, nn.Module)


def test_a_run_is_named_by_the_code_that_it_uses(small):
    def names(old="", new=""):
        write_lab((blocks("python")[0] + MORE).replace(old, new))
        job = job_for(*small, "model=net", "selector=mine")
        return job.baseline_run.name, job.replacement_run.name

    dense, mine = names()
    assert names("# run the", "# take the") == names("-counts", "counts") == (dense, mine)
    edited = names("scores.topk", "(-scores).topk")
    assert edited[0] == dense and edited[1] != mine
    assert names("LAST = 2", "LAST = 4")[0] != dense


@pytest.mark.parametrize(
    ("overrides", "name", "keys"),
    [
        (["selector=mine"], "mine", set()),
        (["+selector._target_=lab.Reversed"], "reversed", {"bits", "tables", "family"}),
        (
            ["selector=vote", "+selector._target_=alsh.selectors.Vote"],
            "alsh.selectors.Vote",
            {"keep"},
        ),
    ],
)
def test_a_target_never_runs_under_one_of_our_names(overrides, name, keys):
    selector = job_for(*overrides).selector
    assert selector["name"] == name and keys <= set(selector) and "probes" not in selector


def test_an_own_activation_is_built_and_gets_its_row_beside_relu(small):
    from alsh.experiments.studies.thesis import buckets

    for words in (["activation=gelu"], ["+model.activation._target_=torch.nn.GELU"]):
        kinds = {type(layer) for layer in build_model(job_for(*words).spec, 3).modules()}
        assert nn.GELU in kinds and nn.ReLU not in kinds
    setup = StudySetup(
        ["activation=gelu", "studies.buckets.trials=1"], Source(extra=Path.cwd() / "mine")
    )
    assert [job.spec.activation_name for job in buckets.training_jobs(setup)] == ["relu", "gelu"]


def test_an_own_model_starts_from_a_file_but_for_its_last_layer(tmp_path):
    spec = ModelSpec("net", 32, weights=str(tmp_path / "start.pt"), own={"_target_": "lab.net"})
    source, model = build_model(spec, 5), build_model(spec, 5)
    torch.save(source.state_dict(), spec.weights)
    assert load_pretrained(model, spec).endswith("0, 1, 2\nStarting fresh: 5")
    assert torch.equal(model[2].weight, source[2].weight)
    assert not torch.equal(model[5].weight, source[5].weight)


@pytest.mark.quick_cases(1)
@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("selector=flat", "Flat.forward returned a tensor of shape (64,). It must return"),
        ("selector=mine selector.kep=1", "Did you mean keep?"),
        ("selector=mine +selector.kep=1", "unexpected keyword argument 'kep'"),
        ("selector=mine selector.name=../up", "must be one word"),
        ("+selector._target_=lab.Absent", "cannot import lab.Absent"),
        ("+selector._target_=torch.nn.ReLU", "gave a ReLU, which is not a Selector"),
        ("model=plain", "must take the number of classes"),
        ("model=ten", "must give a score for each image and class"),
        ("model=net model.size=4", "fails on images of shape (2, 3, 4, 4)"),
        ("model=net +model.num_classes=3", "comes from the data"),
        ("model=net activation=gelu", "takes no argument `activation`"),
    ],
)
def test_a_mistake_in_it_is_named_before_any_training(line, message, alsh_command):
    status, _, err = alsh_command("train", "-cd", "mine", *line.split())
    assert (status, err.count("\n")) == (2, 1) and message in err and not Path("runs").exists()


@pytest.mark.parametrize(
    ("answer", "message"),
    [
        (None, "returned None"),
        ([[0]], "returned a list"),
        (torch.ones(1, 4, dtype=torch.bool), "a tensor of torch.bool"),
        (torch.zeros(3, 1, dtype=torch.long), r"shape \(3, 1\)"),
        (torch.tensor([[0, 4]]), "the index 4"),
        (torch.tensor([[-1]]), "the index -1"),
        (torch.tensor([[1, 2, 1]]), "the index 1 twice"),
    ],
)
def test_what_a_selector_returns_is_checked(answer, message):
    class Given(alsh.selectors.Selector):
        def forward(self, conv, x):
            return answer

    with pytest.raises(ValueError, match=message):
        alsh.ALSHConv2d(3, 4, 1, selector=Given())(torch.randn(2, 3, 5, 5))


def test_indices_in_any_order_give_the_masked_dense_output():
    class Backwards(alsh.selectors.Selector):
        def forward(self, conv, x):
            return torch.tensor([[3, 0]], dtype=torch.int32)

    dense, x = nn.Sequential(nn.Conv2d(3, 4, 1), nn.Conv2d(4, 2, 1)), torch.randn(2, 3, 5, 5)
    model = alsh.convert(dense, Backwards(), layers=["0"])
    expected = dense[1](dense[0](x) * torch.tensor([1, 0, 0, 1]).view(4, 1, 1))
    for each in (model, alsh.optimize(model, x)):
        torch.testing.assert_close(each(x), expected)
