"""Validation on a user's own few photos, and tables with columns that are no features."""

import csv

import numpy as np
import pytest
import torch
from PIL import Image

from alsh.experiments.config.composing import quoted
from alsh.experiments.config.loading import load_config
from alsh.experiments.data.load import load_images
from alsh.experiments.data.tabular import load_tabular
from alsh.experiments.errors import UserError
from alsh.experiments.saved_runs.confusion import confusion_csv, confusion_text
from alsh.experiments.training.pipeline import TrainingJob, task_for


def paint(folder, counts):
    rng = np.random.default_rng(list(folder.name.encode()))
    for channel, (name, count) in enumerate(counts.items()):
        (folder / name).mkdir(parents=True)
        for i in range(count):
            pixels = rng.integers(50, size=(8, 8, 3)) + 200 * np.eye(3)[channel]
            Image.fromarray(pixels.astype(np.uint8)).save(folder / name / f"{i}.png")


@pytest.fixture
def own(tiny, tmp_path):
    return [*tiny, "data=folder", f"data.root={quoted(tmp_path / 'photos')}", "model=alexnet"]


def labels_of(examples):
    return np.bincount(examples.split.labels[examples.rows], minlength=3).tolist()


def test_enough_of_each_class_is_held_out_and_too_few_get_a_warning(own, tmp_path, capsys):
    paint(tmp_path / "photos/train", {"a": 150, "b": 12, "c": 1})
    paint(tmp_path / "photos/test", {"a": 2})
    task = TrainingJob(load_config([*own, "data.validation=0.005"])).task
    assert (labels_of(task.validation), labels_of(task.train)) == ([20, 3, 0], [130, 9, 1])
    assert not set(task.validation.rows) & set(task.train.rows)
    assert "23 validation images are too few" in capsys.readouterr().out


def test_a_run_from_before_the_split_by_class_keeps_its_split(own, tmp_path):
    paint(tmp_path / "photos", {"a": 25, "b": 25})
    job = TrainingJob(load_config(own))
    images = load_images("folder", str(tmp_path / "photos"), 32, False)
    old = job._dense_run(task_for(images, dict(job.cfg.data), job.spec))
    assert job.baseline_run.name != old.name
    old.folder.mkdir(parents=True)
    again = TrainingJob(load_config(own))
    assert again.baseline_run.name == old.name and len(again.task.validation) == 4


def test_a_validation_folder_is_used_and_evaluate_counts_by_class(own, tmp_path, alsh_command):
    paint(tmp_path / "photos/train", {"=red": 10, "green": 10, "blue": 10})
    paint(tmp_path / "photos/valid", {"=red": 4, "green": 3})
    paint(tmp_path / "photos/test", {"=red": 2, "green": 5})
    status, out, _ = alsh_command("train", *own, "--baseline-only")
    assert (
        status == 0 and "valid serves as the validation split" in out and "% on 7 images: " in out
    )
    job = TrainingJob(load_config(own))
    assert (len(job.task.train), labels_of(job.task.validation)) == (30, [4, 0, 3])
    assert "(validation, 7 images)" in alsh_command("runs", "--runs", tmp_path / "runs")[1]
    status, out, _ = alsh_command("evaluate", job.baseline_run.folder, "--csv", tmp_path / "c.csv")
    rows = list(csv.DictReader((tmp_path / "c.csv").read_text().splitlines()))
    assert [(row["class"], row["images"]) for row in rows] == [("'=red", "2"), ("green", "5")]
    right = sum(int(row[row["class"]]) for row in rows)
    assert f"test accuracy {100 * right / 7:.2f}% on 7 images" in out and "By true class" in out
    (tmp_path / "photos/valid/green/0.png").unlink()
    assert TrainingJob(load_config(own)).baseline_run.name != job.baseline_run.name


def test_the_confusion_matrix_has_true_classes_in_rows():
    counts = torch.tensor([[3, 1], [0, 2]])
    assert confusion_csv(counts, ["a", "images"]).splitlines()[1:] == [
        "a,4,75.00,3,1",
        "images,2,100.00,0,2",
    ]
    assert confusion_text(counts, ["a", "b"]).splitlines()[2].split() == [
        "0",
        "a",
        "4",
        "75.0",
        "3",
        "1",
    ]
    many = torch.eye(30, dtype=torch.long)
    many[4, 9] = 3
    text = confusion_text(many, [f"c{i}" for i in range(30)])
    assert text.splitlines()[6].split() == ["4", "c4", "4", "25.0", "c9", "(3)"]


@pytest.mark.parametrize("remark", ["3 apples", "&lt;3; 4", "x | 1", "<b>2</b>"])
def test_a_remark_does_not_change_the_delimiter(tmp_path, remark):
    path = tmp_path / "table.csv"
    rows = [f"{i},{i / 2},{remark},{i % 2}" for i in range(40)]
    path.write_text("\n".join(["a,b,remark,label", *rows]))
    data = load_tabular(path, path, label="label", ignore=["remark"])
    assert data.test.features.tolist() == [[i, i / 2] for i in range(40)]


def test_columns_of_ids_and_remarks_can_be_left_out(tmp_path, alsh_command):
    path, test = tmp_path / "train.csv", tmp_path / "test.csv"
    rows = [f'r{i},{i},{i % 2},{i / 2},"{"fine, thanks" * (i % 2)}"' for i in range(10)]
    path.write_text("\n".join(["ID,size,kind,weight,remarks", *rows]))
    test.write_text("size,kind,weight\n7,1,8\n")
    assert "--ignore" in alsh_command("inspect", path, "--label", "kind")[2]
    assert (
        "features: 2" in alsh_command("inspect", path, "--label=2", "--ignore=id", "--ignore=-1")[1]
    )
    data = load_tabular(path, test, label="kind", ignore=["id", "remarks"])
    assert data.train.features[3].tolist() == [3, 1.5] and data.test.features.tolist() == [[7, 8]]
    with pytest.raises(UserError, match=r"no column 'remark'; choose from .*remarks"):
        load_tabular(path, ignore=["remark"])
    path.write_text(path.read_text() + "\nTotal,45,5,22.5,none")
    with pytest.raises(UserError, match=r"line 12.*summary row"):
        load_tabular(path, label="kind", ignore=["id", "remarks"])
