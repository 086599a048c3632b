"""Hydra's flags, the schema, and the remedies that errors suggest."""

import json
import re
import shlex
import subprocess
import sys
from argparse import ArgumentParser
from pathlib import Path

import pytest
import yaml
from helpers import ROOT
from optuna.distributions import CategoricalDistribution, FloatDistribution, IntDistribution

from alsh.experiments.config.composing import BUILT_IN
from alsh.experiments.config.loading import load_config
from alsh.experiments.launching import optuna_search as search
from alsh.experiments.launching.launch import Multirun
from alsh.experiments.reports.losses import curve_labels, find_runs
from alsh.experiments.storage import read_record

GLOBAL = "# @package _global_\n"
OWN = {
    "experiment/own.yaml": GLOBAL
    + "defaults:\n  - override /selector: vote\nselector: {keep: 0.7}",
    "experiment/typo.yaml": GLOBAL + "retrain: {lrr: 0.1}",
    "experiment/bare.yaml": "seed: 3",
    "experiment/broken.yaml": GLOBAL + "seed: [3",
    "experiment/grid.yaml": GLOBAL + "hydra: {mode: MULTIRUN, sweeper: {params: {seed: '4,5'}}}",
    "paper.yaml": "defaults: [config, _self_]\nseed: 7",
    "partial.yaml": "seed: 7",
}


@pytest.fixture(autouse=True)
def own_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name, text in OWN.items():
        (tmp_path / "mine" / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / "mine" / name).write_text(text)


@pytest.mark.slow
def test_a_script_reads_an_experiment_from_any_folder():
    words = ["--config-dir", "mine", "experiment=own", "--cfg", "job"]
    shown = subprocess.check_output([sys.executable, ROOT / "scripts/train.py", *words])
    assert yaml.safe_load(shown)["selector"]["keep"] == 0.7 and not Path("outputs").exists()


@pytest.mark.quick_cases(1)
@pytest.mark.parametrize(
    ("line", "shown"),
    [
        ("sweep -cd mine -cn paper -c job", "seed: 7"),
        ("config --config-path mine --config-name paper", "seed: 7"),
        ("reproduce 5.4 --cfg job --resolve -p paths", "runs: runs/quick"),
        ("plot-loss --cfg hydra hydra/launcher=slurm", "SlurmLauncher"),
        ("config model.batchnorm=no", "batchnorm: false"),
        ("config +note=0.5 retrain.lr=${note}", "lr: 0.5"),
        ("config -cd mine experiment=grid", "seed: 5"),
        ("train --hydra-help", "hydra/launcher"),
    ],
)
def test_flags(line, shown, alsh_command):
    status, out, err = alsh_command(*line.split())
    assert status == 0 and shown in out, err


def test_hydras_help_shows_where_argparse_takes_only_text(alsh_command, monkeypatch):
    """As from Python 3.14, whose add_argument checks each help text."""
    add = ArgumentParser.add_argument

    def checking(self, *args, **kwargs):
        self._check_help(action := add(self, *args, **kwargs))
        return action

    monkeypatch.setattr(ArgumentParser, "add_argument", checking)
    monkeypatch.setattr(ArgumentParser, "_check_help", lambda _, a: a.help and "%" in a.help, False)
    status, out, _ = alsh_command("train", "--hydra-help")
    assert status == 0 and "--shell-completion,-sc : Install" in out


def test_help_lists_the_users_options(alsh_command, capsys):
    with pytest.raises(SystemExit, match="0"):
        alsh_command("train", "--help", "--config-dir", "mine")
    assert re.search(
        r"--baseline-only.*experiment: .*own, recommended", capsys.readouterr().out, re.S
    )


def test_sweep_functions_expand():
    words = ["selector=glob(*,exclude=thesis)", "seed=range(2)", "selector.keep=choice(0.5,1)"]
    jobs = Multirun.checked(words, BUILT_IN)
    assert jobs.swept == ["selector", "seed", "selector.keep"]
    assert jobs.overrides[0] == "selector=calibrated,fixed,l1,oracle,patch,random,redrawn,vote"
    assert "author_march" in Multirun.checked(words[:2], BUILT_IN).overrides[0]


@pytest.mark.quick_cases(3)
@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("model.batchnorm=maybe", "model.batchnorm must be true or false, not 'maybe'"),
        ("studies.frontier.keep=[0.5,most]", "studies.frontier.keep.1 must be a number"),
        ("-cd mine experiment=typo", "unknown config key 'retrain.lrr'. Did you mean lr?"),
        ("-cd mine experiment=bare", "must begin with the line: # @package _global_"),
        ("-cd mine experiment=broken", "broken.yaml"),
        ("-cd mine -cn partial", "defaults: [config, _self_]"),
        ("-cd mine -cn papr", "Did you mean paper?"),
        ("-cd absent", "there is no config folder absent"),
        ("experiment=own", "add --config-dir"),
        ("seed=1,2", "add -m"),
        ("-m seed=1,2 baseline.epochs=2,many", "baseline.epochs must be an integer"),
    ],
)
def test_a_mistake_is_named_before_any_work(line, message, alsh_command):
    status, _, err = alsh_command("train", *line.split())
    assert (status, err.count("\n")) == (2, 1) and message in err and not Path("runs").exists()


@pytest.mark.quick_cases(4)
@pytest.mark.parametrize(
    "wrong",
    [
        "retrain.lrr=0.1",
        "retrian.lr=0.1",
        "lr=0.1",
        "modle=alexnet",
        "selector.kep=0.5",
        "selector=calibrate",
        "hydra/launcher=slrum",
        "+experiment=top_only",
        "baseline.decay_epochs=5",
        "search.space.selector__probes=[3,5]",
        "baseline.epochs=1e1",
        "baseline.clip=None",
        "data.root=2024",
        "data.root=my photos (new)",
        "studies.frontier.keep=0.5",
    ],
)
def test_the_remedy_works_when_it_is_pasted(wrong, alsh_command):
    status, _, err = alsh_command("config", wrong)
    remedy = re.fullmatch(r".*(?:Try|write|Did you mean) (.+?)\??\n", err)[1]
    assert status == 2 and alsh_command("config", *shlex.split(remedy))[0] == 0


@pytest.mark.slow
def test_under_chdir_jobs_share_a_baseline_and_the_plot_takes_their_folder(tiny, alsh_command):
    words = ["paths.runs=here", "hydra.job.chdir=true", "hydra.sweep.dir=grid"]
    words += ["model=alexnet", "data.limit=32", "baseline.epochs=1", "schedule.gap=0"]
    status, out, err = alsh_command("train", "-m", *tiny, *words, "selector.bits=range(3,5)")
    assert status == 0 and "| rank" in out, err
    (dense,) = Path().rglob("*-dense-*")
    assert dense.parent == Path("here")
    records = [read_record(path) for path in find_runs(Path("runs"), ["grid"])]
    assert curve_labels(records) == ["selector.bits=3", "selector.bits=4"]
    assert curve_labels([read_record(dense / "record.json"), records[0]]) == ["dense", "thesis"]
    assert alsh_command("plot-loss", "paths.runs=here")[0] == 0 and Path("here/loss.png").exists()
    assert "no run under runs/cpu" in alsh_command("plot-loss", "profile=cpu")[2]


def space_of(*overrides):
    fixed, given = search._split(overrides, BUILT_IN)
    return search.search_space(load_config(fixed), fixed, given, BUILT_IN)


def test_search_spaces():
    assert space_of(
        "search.space.selector__bits={low:3,high:6}",
        "search.space.selector__tables=null",
        "search.space.retrain__lr=[0.1,0.2]",
        "retrain.distillation=interval(0,1)",
        "+search.space.baseline__epoch_images={low:10,high:30,step:10}",
    ) == {
        "selector.bits": IntDistribution(3, 6),
        "retrain.lr": CategoricalDistribution(["0.1", "0.2"]),
        "retrain.distillation": FloatDistribution(0, 1),
        "baseline.epoch_images": IntDistribution(10, 30, step=10),
    }
    assert list(space_of("selector=l1")) == ["retrain.lr"]
    assert "retrain.lr" not in space_of("search.space.retrain__lr=null")
    settings = load_config([]).search
    assert settings.trials >= 2 * settings.random_trials


def test_the_slurm_launchers_script_asks_for_resources_and_requeues(
    tiny, alsh_command, monkeypatch
):
    from submitit.slurm import slurm

    submitted = {}

    def submit(executor, submissions):
        submitted.update(script=executor._make_submission_file_text("job", "0"), jobs=submissions)
        submitted.update(requeues=executor.max_num_timeout)
        raise KeyboardInterrupt

    monkeypatch.setattr(slurm.SlurmExecutor, "affinity", classmethod(lambda _: 2))
    monkeypatch.setattr(slurm.SlurmExecutor, "_internal_process_submissions", submit)
    assert alsh_command("search", *tiny, "hydra/launcher=slurm")[0] == 130
    for line in ("cpus-per-task=8", "mem=32GB", "gpus-per-node=1", "time=240", "requeue"):
        assert f"#SBATCH --{line}\n" in submitted["script"]
    assert "export OMP_NUM_THREADS=8" in submitted["script"] and submitted["requeues"] > 0
    assert len(submitted["jobs"]) == 4


@pytest.mark.slow
def test_a_changed_study_never_replaces_a_full_one(alsh_command):
    def reproduce(*words):
        assert alsh_command("reproduce", "5.2", "wandb.mode=disabled", *words)[0] == 0
        return {path: path.read_bytes() for path in Path("results/quick").rglob("*.*")}

    narrowed, full = reproduce("model=alexnet"), reproduce()
    assert narrowed.keys() < full.keys() and not narrowed.items() <= full.items()
    assert set(narrowed.values()) <= set(full.values())  # it has moved to a folder of its own
    assert reproduce("model=alexnet") == full  # which is where the same result goes again
    for words in (["schedule.gap=9"], ["-cd", "mine", "-cn", "paper"]):
        assert full.items() < reproduce(*words).items()
    records = Path("results/quick/variants").glob("*/records/settings.json")
    assert sorted(len(json.loads(path.read_text())["cells"]) for path in records) == [1, 2, 2]


def test_report_leaves_a_readme_of_the_users_alone(alsh_command):
    assert alsh_command("report", "profile=thesis")[0] == 0
    assert "thesis/table-5.4.md" in Path("results/README.md").read_text()
    Path("results/README.md").write_text("Mine")
    assert alsh_command("report")[0] == 0 and Path("results/README.md").read_text() == "Mine"


def test_an_experiment_with_defaults_and_no_header_gets_the_hint(tmp_path, alsh_command):
    (tmp_path / "experiment").mkdir()
    (tmp_path / "experiment/own.yaml").write_text("defaults:\n  - override /model: alexnet\n")
    status, _, err = alsh_command("config", "--config-dir", tmp_path, "experiment=own")
    assert status == 2 and "must begin with the line: # @package _global_" in err
