"""alsh.runtime, against the PyTorch model that was saved."""

import io
import subprocess
import sys
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import torch
from helpers import ROOT, assert_near
from shipped import SAMPLE, every_kernel, opened, saved
from tiny_classifier import classifier, images
from torch import nn

import alsh
import alsh.runtime
from alsh._base import extension
from alsh._base.ambient import uses_onednn

pytestmark = pytest.mark.skipif(not extension.native, reason="needs the native kernels")


@pytest.fixture(scope="module")
def whole():
    return every_kernel()


def test_it_repeats_the_saved_model_at_any_size_and_on_any_threads(whole, tmp_path):
    alsh.save(whole, tmp_path / "model.alsh")
    again = alsh.load(tmp_path / "model.alsh")
    assert again.kernels == whole.kernels
    for threads, size in ((1, (1, 24, 24)), (2, (5, 33, 20)), (3, (0, 24, 24))):
        x = torch.rand(size[0], 3, *size[1:])
        model = alsh.runtime.load(tmp_path / "model.alsh", threads)
        assert np.array_equal(model(x.numpy()), whole(x)) and torch.equal(again(x), whole(x))
    last = np.random.rand(2, 24, 24, 3).astype(np.float32).transpose(0, 3, 1, 2)
    assert np.array_equal(model(x=last), whole(torch.from_numpy(last)))


def test_threads_share_a_model_and_each_has_a_team(whole):
    model, batches = (
        alsh.runtime.load(saved(whole), 2),
        [torch.rand(n, 3, 24, 24) for n in (1, 2, 3)],
    )
    with ThreadPoolExecutor(3) as pool:
        outputs = list(pool.map(model, [x.numpy() for x in batches] * 10))
    assert all(map(np.array_equal, outputs, [whole(x) for x in batches] * 10))


ALONE = """
import os, signal, sys
import numpy as np
import alsh.runtime

sample = np.load(sys.argv[1] + "/outputs.npz")
threads = len(os.listdir("/proc/self/task"))
model = alsh.runtime.load(sys.argv[1] + "/model.alsh", threads=2)
assert len(os.listdir("/proc/self/task")) == threads
assert any("model.alsh" in line and " r--s " in line for line in open("/proc/self/maps"))

def is_right():
    return np.allclose(model(sample["input"]), sample["output"], atol=0.01 * sample["output"].std())

def child_is_right():
    if (child := os.fork()) == 0:
        signal.alarm(60)
        sys.exit(not is_right() or len(os.listdir("/proc/self/task")) != 2)
    return os.waitpid(child, 0)[1] == 0

assert child_is_right() and is_right() and child_is_right() and is_right()
assert model.classify(sample["frame"], 2) == list(sample["names"])
assert not [name for name in sys.modules if name.startswith("torch")]
"""


@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
def test_a_fresh_process_runs_the_sample_without_pytorch_and_forks():
    subprocess.run([sys.executable, "-c", ALONE, SAMPLE], check=True, cwd=ROOT)


@pytest.mark.parametrize("form", extension.FORMS)
def test_the_sample_of_version_4_opens_in_every_form(form, monkeypatch):
    monkeypatch.setenv("ALSH_NATIVE_FORM", form)
    sample = np.load(SAMPLE / "outputs.npz")
    x, expected = torch.tensor(sample["input"]), torch.tensor(sample["output"])
    assert_near(
        torch.tensor(alsh.runtime.load(SAMPLE / "model.alsh")(sample["input"])), expected, 3e-3
    )
    fast = alsh.load(SAMPLE / "model.alsh")
    assert any("int" in kernel for kernel in fast.kernels.values()) == (form != "portable")
    assert_near(fast(x), expected, 0.03)
    model = alsh.runtime.load(saved(fast))  # its integers and its names are saved again
    assert_near(torch.tensor(model(sample["input"])), expected, 3e-3)
    assert model.classify(sample["frame"], 2) == list(sample["names"])


@pytest.mark.skipif(not uses_onednn(), reason="this PyTorch has no oneDNN")
def test_a_layer_of_onednn_gets_a_native_kernel_in_the_file_and_its_own_back():
    x = images(2)
    fast = alsh.optimize(classifier(), x, kernels={"4": "onednn"})
    assert_near(torch.tensor(alsh.runtime.load(saved(fast))(x.numpy())), fast(x), 1e-5)
    for again in (alsh.load(saved(fast)), alsh.load(saved(fast), classifier())):
        assert again.kernels == fast.kernels and torch.equal(again(x), fast(x))


class TwoWays(nn.Module):
    def __init__(self):
        super().__init__()
        self.left, self.norm, self.right = nn.Conv2d(3, 8, 3), nn.BatchNorm2d(8), nn.Linear(5, 2)
        self.norm.weight.data, self.width = torch.arange(8.0) - 2, (8, 2)

    def forward(self, image, rows, doubled=False):
        maps = self.norm(self.left(image))
        return {"maps": (maps + maps if doubled else maps, None), "rows": [self.right(rows)]}


def test_several_inputs_and_nested_outputs():
    model, call = TwoWays().eval(), (images(2), torch.rand(2, 5))
    fast = alsh.optimize(model, call)
    theirs, again = model(*call), alsh.load(saved(fast))
    ours = alsh.runtime.load(saved(fast))(call[0].numpy(), rows=call[1].numpy())
    assert again.width == (8, 2) and ours["maps"][0].flags.c_contiguous
    for out in (ours, again(call[0], rows=call[1])):
        assert list(out) == ["maps", "rows"] and out["maps"][1:] == (None,)
        assert_near(torch.as_tensor(out["maps"][0]), theirs["maps"][0], 1e-5)
        assert_near(torch.as_tensor(out["rows"][0]), theirs["rows"][0], 1e-5)


def test_the_fall_back_holds_no_weights_until_it_unpacks_them():
    model, call = TwoWays().eval(), (images(2), torch.rand(2, 5))
    fast = alsh.optimize(model, call, kernels={"left": "winograd 6"})
    for own in (fast, alsh.load(saved(fast), TwoWays())):
        assert max(x.numel() for x in (*own.parameters(), *own.skeleton.state.values())) == 8
        with pytest.warns(UserWarning, match="runs without its speed-up"):
            assert_near(own(*call, True)["maps"][0], model(*call, True)["maps"][0], 1e-5)


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: nn.Sequential(classifier(), nn.Softmax(1)), r"stayed in PyTorch: 1 \(Softmax\)"),
        (lambda: alsh.convert(alsh.fold_batchnorm(classifier()), "vote"), "0, 4 choose their"),
    ],
)
def test_save_says_what_stayed_in_pytorch_and_so_does_each_load(make, cause):
    model, x = make().eval(), images(2)
    with pytest.warns(UserWarning, match=f"will need the model's class.*{cause}"):
        content = saved(fast := alsh.optimize(model, x)).read()
    for load in (alsh.load, alsh.runtime.load):
        with pytest.raises(ValueError, match=f"the model's class.*{cause}"):
            load(io.BytesIO(content))
    plain = model if isinstance(model[1], nn.Softmax) else classifier()
    assert torch.equal(alsh.load(io.BytesIO(content), plain)(x), fast(x))


def test_without_the_extension_a_file_runs_in_pytorch(monkeypatch):
    x = images(2)
    content = saved(fast := alsh.optimize(classifier(), x)).read()
    expected = fast(x)
    for module in (extension, alsh._base.forms):
        monkeypatch.setattr(module, "native", None)
    with warnings.catch_warnings(action="ignore"):
        for given in (None, classifier()):
            assert_near(alsh.load(io.BytesIO(content), given)(x), expected, 1e-4)
    with pytest.raises(RuntimeError, match=r"alsh\.runtime cannot run"):
        alsh.runtime.load(io.BytesIO(content))


def test_wrong_calls_and_settings_name_the_cause(whole):
    model, frame = alsh.runtime.load(saved(whole)), np.zeros((24, 24, 3), np.uint8)
    for call, cause in (
        (lambda: model(frame), "For a frame, use classify"),
        (lambda: model(np.zeros((1, 3, 24, 24))), r"takes float32 \(N, 3, H, W\), not float64"),
        (lambda: model(np.zeros((1, 4, 24, 24), np.float32)), r"shape \(N, 3, H, W\)"),
        (lambda: model.classify(frame), "saved without its preprocessing"),
        (lambda: alsh.runtime.load(saved(whole), threads=0), "threads must be"),
        (lambda: saved(whole, classes=["cat", "dog"]), "2 classes, and 5 scores"),
        (lambda: saved(whole, preprocessing={"mean": [0.5]}), "images of 1 channels"),
        (
            lambda: alsh.runtime.load(SAMPLE.with_name("accelerated-v3") / "fast.pt"),
            "save it again",
        ),
    ):
        with pytest.raises(ValueError, match=cause):
            call()
    for call in (lambda: saved(whole, classes="abcde"), lambda: alsh.load(b"content")):
        with pytest.raises(TypeError, match=r"classes must be|a path or a binary stream"):
            call()


def test_the_file_is_safetensors_with_every_array_on_a_cache_line(whole, tmp_path):
    from safetensors.numpy import load_file

    alsh.save(whole, tmp_path / "model.alsh")
    theirs, (_, ours) = load_file(tmp_path / "model.alsh"), opened(saved(whole).read())
    assert theirs.keys() == ours.keys() and all(np.array_equal(theirs[k], ours[k]) for k in ours)
    assert not any(x.ctypes.data % 64 for key, x in ours.items() if not key.startswith("padding"))


@pytest.mark.slow
def test_an_integer_model_exports_as_floats():
    x = torch.rand(2, 3, 24, 24)
    fast = every_kernel(hashing=False)
    for strict in (False, True):
        assert_near(torch.export.export(fast, (x,), strict=strict).module()(x), fast(x), 0.03)
