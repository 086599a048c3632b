"""Every study from command to files, far below even the quick profile's scale."""

import csv
import sys
from fnmatch import fnmatch
from importlib.util import find_spec

import numpy as np
import pytest
from helpers import BACKENDS, ROOT

from alsh.experiments.benchmark.timing import core_count
from alsh.experiments.catalog import CATALOG, STUDIES, THESIS, studies_for
from alsh.experiments.config import schema
from alsh.experiments.config.composing import quoted
from alsh.experiments.reports.cells import Result, read_cells
from alsh.experiments.storage import read_record

CELL = ["model=alexnet", "data.limit=64"]
FULL_DEPTH = [
    "schedule.replacements=null",
    "schedule.post_epochs=1",
    "baseline.epochs=1",
    "data.limit=32",
]
SMALL = {
    "settings": ([], []),
    "top-replacement": (CELL, []),
    "deep-replacement": (CELL + FULL_DEPTH, []),
    "buckets": (
        ["data=digits", "data.root=null", "data.limit=32", "baseline.epochs=1", "schedule.gap=0"],
        ["trials=1"],
    ),
    "batch-time": ([*CELL, "model.size=32"], ["trials=2", "batch_size=2", "width=0.0625"]),
    "layer-time": (
        ["data.limit=4", "model.size=32"],
        ["batches=1", "batch_size=1", "width=0.0625"],
    ),
    "runtimes": (
        ["data.limit=8"],
        ["width=0.25", "models=[alexnet]", "rounds=[[3,1]]", "threads=[1]", "calibration_images=8"],
    ),
    "networks": (
        ["studies.imagenet.squeezenet1_1.path=null"],
        ["trained=[squeezenet1_1]", "untrained=[]", "rounds=2", "peers=[pytorch,ncnn]"],
    ),
    "accelerate": (
        ["studies.imagenet.alexnet.path=null"],
        [
            *("networks=[alexnet]", "peers=[pytorch]", "agreements=[0.4]", "rounds=2"),
            *("float_agreements=[1]", "repeats=1", "loads=[{batch:2,threads:1,rounds:1}]"),
            *("calibration_images=12", "int8_images=1", "test_images=8", "head_images=20"),
            *("arithmetic.networks=[alexnet]", "arithmetic.fixed=[0.5]", "arithmetic.hashed=[]"),
        ],
    ),
    "shipping": (
        ["studies.imagenet.alexnet.path=null"],
        ["peers=[]", "test_images=4", "head_images=20", "processes=1", "rounds=2"],
    ),
    "schedules": ([*CELL, "schedule.gap=1", "schedule.start_tables=3"], []),
    "equal-budget": ([*CELL, "selector=thesis"], ["seeds=2", "rates=[0.001]"]),
    "retraining-length": (
        ["data.root=null", "data=digits", "data.limit=96", "schedule.gap=1"],
        ["cells=[{dataset:digits,epoch_images:32,seeds:1}]", "single_images=4"],
    ),
    "training-speed": ([*CELL, "model.size=32"], ["steps=1"]),
    "families": (CELL, ["batches=1"]),
    "selection": ([*FULL_DEPTH, "schedule.replacements=8"], ["keep=[0.9]"]),
    "frontier": ([*FULL_DEPTH, "studies.selection.keep=[]"], ["keep=[0.5]", "timed_batches=1"]),
    "hashed-mnist": (["data.root=null"], ["epochs=1", "sizes=[49]"]),
    "spinner-speed": ([], ["powers=[5,6]", "rounds=1"]),
    "cross-polytope": ([], ["runs=2", "pairs=100"]),
    "kernel-approximation": (["data.root=null"], ["runs=1", "counts=[16,64]"]),
    "newton-sketch": ([], ["rows=256", "features=4", "timed_features=[4,8]"]),
    "structured-networks": (["data.root=null"], ["hidden=[16]", "epochs=1"]),
    "lsh-search": (
        ["data.root=null"],
        ["queries=10", "side=4", "probes=[1,2]", "crops.counts=[300]"],
    ),
    "wide-training": ([], ["outputs=[200]", "steps=3", "test_batches=1"]),
    "output-layers": (
        ["data.root=null"],
        [
            *("models=[tiny]", "texts.calibration=argparse.py", "texts.test=typing.py"),
            *("texts.others={German:enum.py,code:ast.py}", "rounds=1", "prompts=1", "new_tokens=2"),
            "tokens={calibration:512,validation:128,test:128,other:128}",
        ],
    ),
    "lsh-linear": (
        ["data=digits", "data.root=null", "data.limit=32"],
        [
            "mlp.hidden=50",
            "mlp.epochs=1",
            "wide.outputs=[200]",
            "wide.steps=3",
            "classifier.width=0.0625",
            "classifier.rounds=1",
        ],
    ),
    "representer": ([], ["steps=10", "datasets=[wine,diabetes,susy]", "other_reductions=[]"]),
}
# The quick tests still run what these are made of, and their reports on the committed records.
SLOW = {"accelerate", "networks", "runtimes", "output-layers", "selection", "frontier"}
SLOW |= {"equal-budget", "retraining-length", "schedules", "deep-replacement", "shipping"}
SLOW |= {"representer", "layer-time", "hashed-mnist", "lsh-linear", "batch-time", "buckets"}
SLOW |= {"lsh-search", "structured-networks", "cross-polytope", "spinner-speed", "training-speed"}
# The only cells that may say "not run", as TABLE; LABELS; METRIC. Each needs what is not here.
MAY_BE_MISSING = [
    "representer*; susy; *",  # its data
    *(
        f"runtimes; *; {p}; dense; *"
        for p in ("onnxruntime", "openvino", "ncnn")
        if not find_spec(p)
    ),
    *(
        f"runtimes; *; {p}; dense; *"
        for p in ("onnxruntime", "openvino")
        if not find_spec("onnxscript")
    ),
    *([] if find_spec("ncnn") else ["networks-runtimes; *; ncnn; *"]),
    *([] if core_count() > 1 else ["networks; *; 2 threads (x)"]),
    *([] if find_spec("faiss") else ["lsh-search; *; Faiss; not installed; *"]),
    *([] if find_spec("transformers") and find_spec("faiss") else ["output-layers*"]),
    *([] if "native" in BACKENDS else ["table-5.[34]; *; speed-up, native, *"]),
    *([] if sys.platform == "linux" else ["*; peak memory (MB)", "networks-costs; *"]),
]


def check_record(path):
    """It has the fields and types that its study declares."""
    record = read_record(path)
    study, others = CATALOG[record["study"]].load(), ["format_version", "study", "context"]
    if not hasattr(study, "runs_of"):
        return schema._check(record, study.Record, "", None, others)
    runs = read_cells(path) if record["format_version"] > 1 else study.runs_of(record)
    assert runs
    for run in runs:
        schema._check(run, Result, "", None, others)


def test_each_study_has_its_settings_file_and_the_committed_records_fit_their_types():
    keys = {study.key for study in CATALOG.values() if hasattr(study.load(), "Settings")}
    assert keys == {path.stem for path in ROOT.glob("conf/studies/*.yaml")}
    for path in ROOT.glob("results/*/records/*.json"):
        check_record(path)


def write_tiny_language_model(folder):
    import tokenizers
    import transformers

    config = transformers.GPT2Config(vocab_size=1024, n_embd=32, n_layer=1, n_head=1)
    config.bos_token_id = config.eos_token_id = 0
    transformers.GPT2LMHeadModel(config).save_pretrained(folder)
    letters = tokenizers.Tokenizer(tokenizers.models.BPE({chr(i): i for i in range(128)}, []))
    transformers.PreTrainedTokenizerFast(tokenizer_object=letters).save_pretrained(folder)


def rows_of(path):
    return list(csv.DictReader(path.read_text().splitlines()))


@pytest.mark.parametrize(
    "study", [pytest.param(study, marks=[pytest.mark.slow] * (study in SLOW)) for study in STUDIES]
)
def test_a_study_measures_and_reports(study, tiny, tmp_path, alsh_command, monkeypatch):
    shared, own = SMALL.get(study, ([], []))
    if study == "output-layers" and find_spec("transformers"):
        write_tiny_language_model(tmp_path / "tiny")
        monkeypatch.chdir(tmp_path)
    own = [f"studies.{study.replace('-', '_')}.{setting}" for setting in own]
    if study == "networks":  # its part too
        own += [*SMALL["runtimes"][0], *(f"studies.runtimes.{s}" for s in SMALL["runtimes"][1])]
    status, out, err = alsh_command("reproduce", study, *tiny, *shared, *own)
    assert status == 0, err
    results = tmp_path / "results"
    for name in THESIS.get(study, [study]):
        assert (results / f"{name}.{'png' if name.startswith('figure') else 'csv'}").exists()
    tables = list(results.glob("*.csv"))
    assert tables and "| --" in out
    cells = {
        "; ".join([path.stem, *list(row.values())[:-2]]): row["measured"]
        for path in tables
        for row in rows_of(path)
    }
    assert not {"nan", ""} & set(cells.values())
    missing = [cell for cell, value in cells.items() if value == "not run"]
    assert [c for c in missing if not any(fnmatch(c, allowed) for allowed in MAY_BE_MISSING)] == []
    check_record(results / "records" / f"{study}.json")
    assert not any(str(tmp_path.parent) in path.read_text() for path in results.rglob("*.json"))
    assert not sys.modules.get("openvino_telemetry")


def test_a_part_runs_with_its_study_or_alone():
    assert studies_for(["frontier", "networks"]) == [
        "frontier",
        "selection",
        "networks",
        "runtimes",
    ]
    assert studies_for(["selection", "runtimes"]) == ["selection", "runtimes"]


@pytest.mark.slow
def test_the_frontiers_cells_add_up_and_keep_their_retrained_rows(tiny, tmp_path, alsh_command):
    command = ["reproduce", "frontier", *tiny, *FULL_DEPTH, "studies.frontier.repaired=[]"]
    command += ["studies.frontier.keep=[0.5]", "studies.frontier.timed_batches=1"]
    command += ["studies.selection.keep=[0.5]", "studies.selection.rivals=[l1]"]
    command += ["studies.selection.retrain=false"]
    assert alsh_command(*command, "studies.frontier.methods=[l1]")[0] == 0
    later = ["studies.frontier.methods=[l1,torch-pruning]", "studies.frontier.retrain=false"]
    assert alsh_command(*command, *later)[0] == 0
    rows = rows_of(tmp_path / "results/frontier.csv")
    macs = {(r["retrained"], r["method"]): r["measured"] for r in rows if r["metric"] == "MACs (M)"}
    assert set(macs) == {
        *(("no", method) for method in ("dense", "l1", "torch-pruning")),
        *(("yes", method) for method in ("dense", "l1")),
    }
    assert (
        macs["no", "l1"] == macs["yes", "l1"] == macs["no", "torch-pruning"] != macs["no", "dense"]
    )
    assert len(list(tmp_path.glob("runs/*-l1-*"))) == 1
    ours, _, rival = read_cells(tmp_path / "results/records/selection.json")
    assert ours["test"]["macs"] <= rival["test"]["macs"] and rival["method"] == "l1"


@pytest.mark.slow
def test_one_table_trains_only_what_it_needs(tiny, tmp_path, alsh_command):
    assert alsh_command("reproduce", "5.3", *tiny, *CELL, "selector=vote")[0] == 0
    assert sorted(path.name.split("-")[2] for path in tmp_path.glob("runs/alexnet-*")) == [
        "dense",
        "vote",
    ]
    assert [path.name for path in tmp_path.glob("results/*.csv")] == ["table-5.3.csv"]


@pytest.mark.slow
def test_the_control_has_the_retraining_and_the_macs_of_thesis(tiny, tmp_path, alsh_command):
    own = ["studies.deep_replacement.control=true", "selector=thesis", "model.width=0.25"]
    assert alsh_command("reproduce", "5.4", *tiny, *CELL, *own)[0] == 0
    _, thesis, fixed = read_cells(tmp_path / "results/records/deep-replacement.json")
    assert thesis["test"]["macs"] <= fixed["test"]["macs"] < 1.02 * thesis["test"]["macs"]
    assert fixed["replacements"] == thesis["replacements"]
    assert all(fixed["config"][key] == thesis["config"][key] for key in ("retrain", "schedule"))
    assert (tmp_path / "results/buckets-alexnet-cifar10.png").exists()


@pytest.mark.slow
def test_equal_budget_gives_every_method_the_same_runs(tiny, tmp_path, alsh_command):
    own = ["~studies.equal_budget.methods.calibrated", "studies.equal_budget.rates=[0.001]"]
    own += [
        "studies.equal_budget.seeds=2",
        "studies.equal_budget.trial=['retrain.epoch_images=32']",
    ]
    status, _, err = alsh_command("reproduce", "equal-budget", *tiny, *CELL, *own)
    assert status == 0, err
    cells = read_cells(tmp_path / "results/records/equal-budget.json")
    votes = [cell for cell in cells if cell["method"] == "vote" and not cell["schedule"]]
    assert len(list(tmp_path.glob("runs/*-dense-*"))) == 1
    for method, rows in (("thesis", [False, True]), ("vote", [False])):
        runs = [read_record(path) for path in tmp_path.glob(f"runs/*-{method}-*/record.json")]
        assert {len(run["epochs"]) for run in runs} == {votes[0]["epochs"]}
        trials = [run for run in runs if run["config"]["retrain"]["epoch_images"]]
        trials.sort(key=lambda run: -run["config"]["schedule"]["gap"])
        assert [[event["epoch"] for event in run["replacements"]] for run in trials] == [
            [0, 1],
            [0, 0],
        ]
        best = max(trials, key=lambda run: run["epochs"][-1]["accuracy"])["config"]["schedule"]
        full = [run["config"] for run in runs if run not in trials]
        assert {config["schedule"]["gap"] for config in full} == {best["gap"]}
        found = sorted((c["schedule"].get("equalize", False), c["seed"]) for c in full)
        assert found == [(equalized, seed) for equalized in rows for seed in (0, 1)]
    table = rows_of(tmp_path / "results/equal-budget.csv")
    vote = {row["metric"]: float(row["measured"]) for row in table if row["method"] == "vote"}
    low, high = sorted(cell["test"]["accuracy"] for cell in votes)
    ends = [vote[f"{end}accuracy (%)"] for end in ("lowest ", "", "highest ")]
    assert ends == pytest.approx([low, (low + high) / 2, high], rel=1e-5)


@pytest.mark.slow
def test_a_finished_equal_budget_study_has_no_training_to_estimate(tiny, alsh_command, monkeypatch):
    study = CATALOG["equal-budget"].load()
    monkeypatch.setattr(study, "_best", lambda accuracies: -1 if all(accuracies) else 0)
    own = ["seeds=1", "orders=[gradual]", "trial=['retrain.epoch_images=32']"]
    command = ["reproduce", "equal-budget", "selector=vote", *tiny, *CELL, "baseline.epochs=1"]
    command += [f"studies.equal_budget.{setting}" for setting in own]
    assert "4 unfinished runs" in alsh_command(*command)[1]
    status, out, _ = alsh_command(*command)
    assert status == 0 and "unfinished" not in out


@pytest.mark.slow
def test_representer_on_a_users_file_whose_name_is_hostile(tiny, tmp_path, alsh_command):
    x = np.random.default_rng(0).normal(size=(300, 3))
    path = tmp_path / "=cmd|$x_{1}$.csv"
    path.write_text("".join(f"{a};{b};{c};{'yes' if a > b else 'no'}\n" for a, b, c in x))
    settings = [
        f"studies.representer.own.path={quoted(path)}",
        "studies.representer.steps=60",
        "studies.representer.other_reductions=[]",
    ]
    assert alsh_command("reproduce", "representer", *tiny, *settings)[0] == 0
    (row,) = (
        row for row in rows_of(tmp_path / "results/representer.csv") if row["metric"] == "sketch"
    )
    assert row["dataset"] == "'" + path.name and float(row["measured"]) > 0.85
    assert r"=cmd\|\$x" in (tmp_path / "results/representer.md").read_text()
    assert r"=cmd\textbar{}\$x\_\{1\}\$" in (tmp_path / "results/representer.tex").read_text()
