import csv
import re
import shutil

import numpy as np
import pytest
import torch
import torchvision
from helpers import ROOT, assert_near, make_images, write_cifar_binary
from PIL import Image

import alsh
from alsh.cli import main
from alsh.experiments.data.batches import shuffled
from alsh.experiments.data.class_names import CIFAR100
from alsh.experiments.data.load import load_images
from alsh.experiments.saved_runs.classifier import load_run
from alsh.experiments.storage import read_tensors, write_tensors

COLOURS = {"=blue": (0, 0, 200), "gr\xfcn": (0, 200, 0), "red": (200, 0, 0), "white": (200,) * 3}
BLUE, GREEN, RED, WHITE = COLOURS
TRAIN = (  # noqa: SIM905
    "train --baseline-only model=alexnet model.width=0.125 model.dropout=0 model.batchnorm=true "
    "baseline.epochs=8 baseline.batch_size=6 baseline.optimizer=adam baseline.lr=0.003 "
    "baseline.precision=fp32 wandb.mode=disabled device=cpu"
).split()


def write_photos(root, names, count=6, seed=0):
    rng = np.random.default_rng(seed)
    for name in names:
        (root / name).mkdir(parents=True)
        for i in range(count):
            pixels = rng.integers(0, 50, (40 + i, 50, 3)) + COLOURS[name]
            Image.fromarray(pixels.astype(np.uint8)).save(root / name / f"{i}.png")
    return root


@pytest.fixture(scope="module")
def trained(tmp_path_factory):
    """A folder with photos/ and the one run trained on them, which tells three colours apart."""
    home = tmp_path_factory.mktemp("own")
    write_photos(home / "photos", [BLUE, GREEN, RED], 10)
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(home)
        assert main([*TRAIN, "--data", "photos"]) == 0
    return home


@pytest.fixture
def run(trained, tmp_path, monkeypatch):
    """A copy of that run, under the working folder."""
    monkeypatch.chdir(tmp_path)
    shutil.copytree(trained / "runs", tmp_path / "runs")
    (folder,) = tmp_path.glob("runs/quick/alexnet-*")
    return folder


def forget_names(run):
    saved = read_tensors(run / "model.pt")
    del saved["trained_on"]
    write_tensors(run / "model.pt", saved)


def test_a_folder_is_scored_whole(run, tmp_path, alsh_command):
    write_photos(tmp_path / "new", [BLUE, GREEN, RED], seed=1)
    out = alsh_command("evaluate", run, "--data", "new")[1]
    assert out.startswith("accuracy 100.00% on 18 images at batch 64\nBy true class")
    (tmp_path / "new/red/0.png").rename(tmp_path / "new" / BLUE / "wrong.png")
    (tmp_path / "new/red/phone.heic").touch()
    out = alsh_command("evaluate", run, "--data", "new")[1]
    assert "94.44% on 18 images" in out and "phone.heic are left out" in out


@pytest.mark.parametrize("splits", [[""], ["train", "test"], ["train", "val"]])
def test_classes_are_matched_by_name(splits, run, tmp_path, alsh_command):
    for split in splits:
        folder = write_photos(tmp_path / "new" / split, [GREEN, RED, WHITE])
        (folder / GREEN).rename(folder / "Gru\u0308n")
    status, out, _ = alsh_command("evaluate", run, "--data", "new")
    assert status == 0 and "100.00% on 12 images" in out
    assert "not scored (6 images): white\nMissing from the data: =blue\n" in out


def test_one_class_is_enough_and_none_is_refused(run, tmp_path, alsh_command):
    write_photos(tmp_path / "one", [RED], 1)
    assert "100.00% on 1 image at" in alsh_command("evaluate", run, "--data", "one")[1]
    write_photos(tmp_path / "none", [WHITE])
    assert "(white) are none of the model's" in alsh_command("evaluate", run, "--data", "none")[2]
    assert "`alsh predict` takes loose" in alsh_command("evaluate", run, "--data", "one/red")[2]


def test_the_training_folder_is_recognised_and_remembered(run, trained, alsh_command):
    held_out = "test accuracy 100.00% on 6 images at batch 64\n"
    out = alsh_command("evaluate", run, "--data", trained / "photos")[1]
    assert "on 30 images" in out and "trained on this folder" in out and held_out in out
    assert alsh_command("evaluate", "alexnet")[1].startswith(held_out)


def test_a_run_without_names_opens_and_gains_them(run, trained, tmp_path, alsh_command):
    forget_names(run)
    photos = shutil.copytree(trained / "photos", tmp_path / "photos")
    out = alsh_command("evaluate", run, "--data", photos)[1]
    assert "sorted order" in out and "100.00% on 30 images" in out
    assert "--data FOLDER" in alsh_command("evaluate", run)[2]
    assert ".png  2 " in alsh_command("predict", run, photos / "red/0.png")[1]
    write_photos(tmp_path / "two", [BLUE, RED])
    assert "3 classes, and the data has 2" in alsh_command("evaluate", run, "--data", "two")[2]

    (photos / RED).rename(photos / "scarlet")
    assert "epoch" not in alsh_command(*TRAIN, "--data", photos)[1]
    assert load_run(run).classes == [BLUE, GREEN, "scarlet"]


def test_predict_prints_names_and_carries_on_past_a_bad_file(run, tmp_path, alsh_command):
    write_photos(tmp_path / "new", [GREEN, RED], 1)
    (tmp_path / "new/notes.txt").touch()
    (tmp_path / "bad.jpg").write_text("no image")
    status, out, err = alsh_command("predict", run, "bad.jpg", "new", "--top", 9)
    for line, name in zip(out.splitlines(), [GREEN, RED], strict=True):
        assert line.split()[:2] == [f"new/{name}/0.png", name]
        assert sum(map(float, re.findall(r"([\d.]+)%", line))) == pytest.approx(100, abs=0.2)
    assert status == 2 and "bad.jpg is corrupt" in err and "1 of 3 files" in err


def test_predict_writes_a_csv_and_never_over_a_photo(run, tmp_path, alsh_command):
    photo = write_photos(tmp_path / 'a, "b"', [BLUE], 1) / BLUE / "0.png"
    assert alsh_command("predict", run, photo, "--top", 2, "--csv", "out.csv")[0] == 0
    header, row = csv.reader((tmp_path / "out.csv").read_text("utf-8").splitlines())
    assert header == ["file", "class", "probability", "class_2", "probability_2"]
    assert row[:2] == [str(photo), "'=blue"]
    assert float(row[2]) == pytest.approx(float(load_run(run).predict(photo)[0, 0]), abs=1e-6)
    assert "must end in .csv" in alsh_command("predict", run, "--csv", photo, photo)[2]


def test_images_are_prepared_as_in_training(run, trained):
    loaded = load_run(run)
    examples = shuffled(
        load_images("folder", str(trained / "photos"), 32, False).test, loaded.preprocessing
    )
    files = sorted((trained / "photos").glob("*/*.png"))
    batch = loaded.preprocess(files)
    for x in next(examples.batches(6))[0]:
        assert any(torch.equal(x, row) for row in batch)
    with Image.open(files[0]) as image:
        assert torch.equal(loaded.preprocess(image)[0], batch[0])


def test_the_documented_call(run, trained, tmp_path):
    run.rename(run.with_name("RUN"))
    Image.new("RGB", (90, 60), (220, 20, 20)).save(tmp_path / "new.jpg")
    code = re.search(r"```py\n(.*?)```", (ROOT / "docs/own-images.md").read_text(), re.DOTALL)[1]
    exec(code, names := {})
    assert names["name"] == RED
    torch.testing.assert_close(names["logits"].softmax(1), names["probabilities"])


def test_runs_are_listed_with_their_state(run, alsh_command):
    unfinished, damaged = (shutil.copytree(run, run.with_name(f"alexnet-{x}")) for x in "yz")
    (unfinished / "model.pt").unlink()
    shutil.copy(ROOT / "tests/fixtures/v1/checkpoint.pt", unfinished)
    (damaged / "record.json").write_text("{")
    lines = {line.split()[0]: line for line in alsh_command("runs")[1].splitlines()}
    listed = " ".join(lines[f"runs/quick/{run.name}"].split()[3:])
    assert listed == "3 8 100.00% (validation, 6 images)"
    assert lines["runs/quick/alexnet-y"].endswith("unfinished")
    assert lines["runs/quick/alexnet-z"].endswith("cannot be read")
    assert "names 3 runs" in alsh_command("evaluate", "alexnet")[2]
    assert "unfinished run" in alsh_command("evaluate", "alexnet-y")[2]
    assert "There is no run" in alsh_command("runs", "--runs", "elsewhere")[1]


def test_a_cifar_run_takes_its_files_or_folders_of_its_classes(tiny, tmp_path, alsh_command):
    alsh_command("train", "--baseline-only", *tiny, "baseline.epochs=1", "data.limit=40")
    (run,) = tmp_path.glob("runs/*-dense-*")
    out = alsh_command("evaluate", run)[1]
    assert re.match(r"test accuracy [\d.]+% on 40 images at batch 64\n", out)
    forget_names(run)
    write_cifar_binary(tmp_path / "other", make_images(50), make_images(20))
    out = alsh_command("evaluate", run, "--data", tmp_path / "other")[1]
    assert out.startswith("This data differs") and "on 20 images" in out
    (write_photos(tmp_path / "pets", [RED]) / RED).rename(tmp_path / "pets/cat")
    out = alsh_command("evaluate", run, "--data", tmp_path / "pets")[1]
    assert "Missing from the data: airplane, automobile, bird, deer" in out and "6 images" in out
    assert sorted(set(CIFAR100)) == CIFAR100 and len(CIFAR100) == 100


def test_stored_samples_with_and_without_names():
    """Never regenerate these files."""
    fixtures = ROOT / "tests/fixtures"
    assert load_run(fixtures / "v1/model.pt").classes == list("0123456789")
    named = load_run(fixtures / "v1-trained-on/model.pt")
    assert (named.classes, named.image_shape) == ([BLUE, GREEN, RED], (32, 32, 3))
    probabilities = named.predict(Image.new("RGB", (50, 40), COLOURS[GREEN]))
    assert probabilities[0].tolist() == pytest.approx([0.33508, 0.344, 0.32092], abs=1e-4)


def test_accelerate_writes_a_file_that_loads(run, tmp_path, alsh_command):
    write_photos(tmp_path / "new", [BLUE, GREEN, RED], seed=1)
    (tmp_path / "new/broken.png").write_text("no image")
    status, out, err = alsh_command("accelerate", "alexnet-", "new", "--agreement", "1")
    assert status == 0 and "broken.png" in err and "alsh.load('fast.pt')" in out
    saved = load_run(run)
    x = saved.preprocess(sorted(tmp_path.glob("new/*/0.png")))
    assert_near(alsh.load("fast.pt", saved.model)(x), saved.model(x))
    for words, cause in (
        (["resnet81", "new"], "neither a run nor .* resnet18"),
        ([run, "new", "--out", run / "model.pt"], "exists, and is not an accelerated model"),
        ([run, "new", "--agreement", "95"], "--agreement must be"),
        (["squeezenet1_1", "new", "--weights", run / "model.pt"], "does not fit squeezenet1_1"),
    ):
        status, _, err = alsh_command("accelerate", *words)
        assert status == 2 and re.search(cause, err), err


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:There are too few images")
def test_accelerate_takes_a_torchvision_model_with_its_own_classes(run, alsh_command):
    model = torchvision.models.squeezenet1_1(num_classes=4).eval()
    torch.save(model.state_dict(), "mine.pt")
    photos = write_photos(run / "new", [RED], 3)
    out = alsh_command("accelerate", "squeezenet1_1", photos, "--weights", "mine.pt")[1]
    assert "too few images" in out and "alsh.load('fast.pt')" in out
    x = torch.randn(1, 3, 64, 64)
    assert_near(alsh.load("fast.pt", torchvision.models.squeezenet1_1(num_classes=4))(x), model(x))
