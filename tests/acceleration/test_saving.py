"""save and load."""

import argparse
import copy
import io
import pickle

import pytest
import torch
from helpers import ROOT, assert_near
from tiny_classifier import classifier, images, network
from torch import nn

import alsh

SAMPLE = ROOT / "tests/fixtures/accelerated-v1"

pytestmark = pytest.mark.filterwarnings("ignore:alsh.runtime cannot run this file")


@pytest.fixture
def saved(tmp_path):
    fast = alsh.accelerate(classifier(), images(300), 0.7, progress=False)
    alsh.save(fast, tmp_path / "fast.pt")
    return fast, tmp_path / "fast.pt"


def test_a_saved_model_opens_without_data_also_on_another_cpu(saved, monkeypatch):
    (fast, path), x, blank = saved, images(5), network().train()
    loaded = alsh.load(str(path), blank)
    assert torch.equal(loaded(x), fast(x)) and loaded.report == fast.report and blank.training
    alsh.save(loaded, path)
    monkeypatch.setenv("ALSH_NATIVE_FORM", "portable")
    assert_near(alsh.load(path, blank)(x), fast(x), 1e-4)


def flipped(content, at):
    return content[:at] + bytes([content[at] ^ 1]) + content[at + 1 :]


def test_a_wrong_architecture_or_a_damaged_file_names_the_cause(saved):
    _, path = saved
    swapped = network()
    swapped[2] = nn.Tanh()
    for model, cause in (
        (network(width=24), r"0.weight has shape \(24, 3, 3, 3\), not \(32"),
        (network()[:8], "it has no 8.weight"),
        (nn.Sequential(network()), "it has no 0.weight"),
        (network(stride=2), "a stride, an activation"),
        (swapped, "a stride, an activation"),
    ):
        with pytest.raises(ValueError, match=f"not made from this Sequential: .*{cause}"):
            alsh.load(path, model)
    whole, content = path.read_bytes(), torch.load(SAMPLE / "fast.pt")
    old = (SAMPLE / "fast.pt").read_bytes()
    at = old.index(content["tensors"]["model.8.weight"].numpy().tobytes()) + 9
    for damaged in (whole[:-99], b"", flipped(whole, len(whole) // 2), old[:-99], flipped(old, at)):
        path.write_bytes(damaged)
        with pytest.raises(ValueError, match="is damaged"):
            alsh.load(path, network())
    for other, cause in (
        (network().state_dict(), "not a saved accelerated model"),
        (content | {"facts": argparse.Namespace()}, "damaged, or is not"),
    ):
        torch.save(other, path)
        with pytest.raises(ValueError, match=cause):
            alsh.load(path, network())
    with pytest.raises(TypeError, match="save takes a model from"):
        alsh.save(network(), path)


def test_the_sample_of_version_1_opens():
    fast, expected = alsh.load(SAMPLE / "fast.pt", network()), torch.load(SAMPLE / "outputs.pt")
    assert [layer.choice for layer in fast.report.layers] == ["fixed", "hashed", "exact"]
    assert_near(fast(expected["input"]), expected["output"], 1e-2)


def test_the_samples_of_version_2_open():
    folder = SAMPLE.with_name("accelerated-v2")
    expected = torch.load(folder / "outputs.pt")
    for name in ("accelerated", "optimized"):
        fast = alsh.load(folder / f"{name}.pt", network())
        assert_near(fast(expected["input"]), expected[name], 1e-4)
        assert (fast.report and fast.report.images) == (300 if name == "accelerated" else None)


def on_meta():
    with torch.device("meta"):
        return network()


def with_a_compiled_layer():
    model = network()
    model[4] = torch.compile(model[4], backend="eager")
    return model


@pytest.mark.quick_cases(2)
@pytest.mark.parametrize(
    "architecture",
    [
        on_meta,
        with_a_compiled_layer,
        lambda: nn.DataParallel(torch.compile(network(), backend="eager")),
        lambda: network().half().train(),
    ],
)
def test_any_model_that_gives_the_architecture_will_do(architecture):
    x = images(3)
    for name in ("accelerated-v1/fast.pt", "accelerated-v2/optimized.pt"):
        path = SAMPLE.parent / name
        assert torch.equal(alsh.load(path, architecture())(x), alsh.load(path, network())(x))


@pytest.mark.quick_cases(2)
@pytest.mark.parametrize("selector", [None, "vote", "calibrated"])
@pytest.mark.parametrize(("backend", "dtype"), [("auto", torch.float32), ("torch", torch.float64)])
def test_what_optimize_returns_is_saved(selector, backend, dtype, tmp_path):
    model, x, path = classifier().to(dtype), images(20).to(dtype), tmp_path / "fast.pt"
    if selector:
        calibration = x if selector == "calibrated" else None
        model = alsh.convert(alsh.fold_batchnorm(model), selector, calibration=calibration)
    fast = alsh.optimize(model, x, backend)
    del model
    for _ in range(2):
        alsh.save(fast, path)
        expected, fast = fast(x), alsh.load(path, network())
        assert torch.equal(fast(x), expected) and fast.report is None
    assert x[0].half().numpy().tobytes() not in path.read_bytes()


class TwoInputs(nn.Module):
    def __init__(self):
        super().__init__()
        self.conv = nn.Conv2d(3, 4, 3)
        self.register_buffer("offset", torch.rand(()), persistent=False)

    def forward(self, image, extras, *, scale=1):
        return self.conv(image).mean((2, 3)) * scale + extras["shift"] + self.offset


def test_several_inputs_and_buffers_outside_the_state_dict_are_saved(tmp_path):
    model = TwoInputs().eval()
    call = {"image": images(2), "extras": {"shift": torch.rand(2, 4)}, "scale": 3}
    alsh.save(alsh.optimize(model, call), tmp_path / "fast.pt")
    with torch.device("meta"):
        blank = TwoInputs()
    assert_near(alsh.load(tmp_path / "fast.pt", blank)(**call), model(**call), 1e-5)


def test_a_fast_model_needs_nothing_of_its_original_to_be_saved(tmp_path):
    model, path, x = network(), tmp_path / "fast.pt", images(2)
    fast = alsh.optimize(model, images(1))
    for holder in (fast, nn.Sequential(fast)):
        with pytest.raises(RuntimeError, match=r"no state dict.*alsh\.save"):
            holder.state_dict()
    with torch.no_grad():
        model[0].weight.mul_(2)
    fast.origin = fast.borrowed = fast.exportable = None  # as 0.3.0 advised servers to
    for own in (fast, copy.deepcopy(fast), pickle.loads(pickle.dumps(fast))):
        alsh.save(own, path)
        assert torch.equal(alsh.load(path)(x), fast(x))
        assert torch.equal(alsh.load(path, model)(x), fast(x))


@pytest.mark.filterwarnings("ignore:hash_outputs will not")
@pytest.mark.parametrize("optimized", [False, True])
def test_a_model_with_hashed_outputs_is_saved_with_its_codes(optimized):
    def dense():
        layers = [nn.Conv2d(3, 16, 3), nn.AdaptiveAvgPool2d(2), nn.Flatten(), nn.Linear(64, 3000)]
        return nn.Sequential(*layers).eval()

    x = images(300)
    hashed = alsh.hash_outputs(dense(), [x], layers=["3"])
    assert isinstance(hashed[3], alsh.LSHLinear)
    fast = alsh.optimize(hashed, x[:1]) if optimized else hashed
    alsh.save(fast, stream := io.BytesIO())
    with torch.no_grad():
        assert torch.equal(alsh.load(io.BytesIO(stream.getvalue()), dense())(x[:1]), fast(x[:1]))
