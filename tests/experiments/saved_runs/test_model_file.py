"""`alsh predict` and `alsh inspect` on a file from alsh.save."""

import json

import numpy as np
import pytest
import torch
from helpers import ROOT
from PIL import Image
from shipped import SAMPLE

from alsh._base import extension
from alsh.experiments.saved_runs.classifier import load_run
from alsh.experiments.saved_runs.model_file import inspect_model

pytestmark = pytest.mark.skipif(not extension.native, reason="needs the native kernels")

OLD = SAMPLE.with_name("accelerated-v3") / "fast.pt"


def test_predict_gives_the_runtimes_answer_or_says_what_the_file_lacks(alsh_command, tmp_path):
    sample = np.load(SAMPLE / "outputs.npz")
    Image.fromarray(sample["frame"]).save(photo := tmp_path / "photo.png")
    status, out, _ = alsh_command("predict", SAMPLE / "model.alsh", photo, "--top", "1")
    assert status == 0 and out.split()[1:] == [sample["names"][0], "33.0%"]
    (tmp_path / "cut").write_bytes((SAMPLE / "model.alsh").read_bytes()[:-1])
    for words, cause in (
        (("predict", OLD, photo), "save it again"),
        (("predict", tmp_path / "cut", photo), "cut short"),
        (("predict", SAMPLE / "model.alsh", photo, "--device", "cuda"), "runs on the CPU"),
        (("evaluate", OLD), "is a file from alsh.save, not a run"),
    ):
        status, _, err = alsh_command(*words)
        assert status == 2 and cause in err


def test_inspect_says_what_a_file_holds_and_needs():
    new, old = (
        json.loads(json.dumps(inspect_model(path))) for path in (SAMPLE / "model.alsh", OLD)
    )
    assert (new["needs"], new["classes"], new["inputs"]) == ("NumPy", 5, ["x (1, 3, 24, 24)"])
    assert new["preprocessing"]["crop"] == [24, 24] and "2 int8" in new["kernels"]
    assert "the model's class" in old["needs"] and 0.5 < old["agreement"] <= 1


def test_a_runs_preprocessing_is_stored_as_it_is_run():
    run = load_run(ROOT / "tests/fixtures/v1/model.pt")
    frame = np.random.default_rng(0).integers(64, 192, (50, 71), np.uint8)
    ours = torch.from_numpy(run.frame_preprocessing(frame))
    torch.testing.assert_close(ours, run.preprocess(Image.fromarray(frame))[0], atol=0.02, rtol=0)
