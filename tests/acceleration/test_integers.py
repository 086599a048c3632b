"""accelerate with integer kernels. conftest.py gives their times."""

import json
from functools import partial

import pytest
import torch
from helpers import ROOT, assert_near
from tiny_classifier import classifier, images, network
from torch import nn

import alsh
from alsh import _extension
from alsh.acceleration import accelerate as entry
from alsh.acceleration import precision, rounding, search
from alsh.acceleration.allocation import Plan
from alsh.inference.integers import native_layers
from alsh.inference.static.integer_forms import integer_form
from alsh.inference.static.kernels import Kernel, pack_rounded

pytestmark = pytest.mark.skipif(not _extension.native, reason="needs the native kernels")

SAMPLE = ROOT / "tests/fixtures/accelerated-v3"
INT8, INT16 = Kernel("int8", 8), Kernel("int16", 6)
accelerate = partial(alsh.accelerate, progress=False)


@pytest.fixture(autouse=True)
def integer_clock(clock):
    clock.integers = {("0", INT16): 0.8, ("4", INT16): 0.7, ("4", INT8): 0.4, ("8", INT8): 0.3}


def test_it_rounds_and_prunes_under_one_agreement_unless_told_not_to():
    model, data, x = classifier(), images(1200), images(4000)
    mild, bold = (accelerate(model, data, wanted, groups=range(1200)) for wanted in (0.97, 0.7))
    assert [row.choice for row in mild.report.layers][:2] == ["rounded"] * 2
    assert [row.choice for row in bold.report.layers] == ["fixed", "fixed", "rounded"]
    assert [row.precision for row in bold.report.layers] == ["int16", "int8", "int8"]
    assert list(bold.kernels.values()) == ["int16 6", "int8 8", "int8 8"]
    for fast in (mild, bold):
        assert not fast.report.is_exact and "rounded  int8" in str(fast.report)
        agreement = float((fast(x).argmax(1) == model(x).argmax(1)).float().mean())
        assert agreement > fast.report.wanted
        assert agreement == pytest.approx(fast.report.agreement, abs=0.04)
    plain = accelerate(model, data, 0.7, integers=False)
    assert {row.precision for row in plain.report.layers} == {"float32"}


def test_a_sensitive_layer_stays_wide():
    model = classifier()
    with torch.no_grad():  # the same function, but the next layer must find it under a large offset
        model[1].bias += 30
        model[4].padding, model[4].bias = (
            (0, 0),
            nn.Parameter(-30 * model[4].weight.sum((1, 2, 3))),
        )
        model = nn.Sequential(*model[:5], nn.Flatten())
        found = entry.prepare(model, images(600), "cosine", False, False, 0, integers=True)
        wide, narrow = found.narrowed["4"]
    assert wide.rounding.kernel == INT16 and narrow.divergence > 5 * wide.divergence
    order = [plan.roundings["4"].kernel for plan in found.plans if "4" in plan.roundings]
    assert order[0] == INT16 and order[-1] == INT8


@torch.no_grad()
def test_the_estimated_divergence_of_a_rounding_is_near_the_real_one():
    found = entry.prepare(classifier(), images(1200), None, False, False, 0, integers=True)
    for name in ("4", "8"):
        way = found.narrowed[name][-1]
        rounded = found.built(Plan({}, 0, 0, {name: way.rounding}))
        outputs = search.run(rounded.fast, found.split.held_out)
        real = found.judge.divergence(outputs, found.wanted.held_out)
        assert real / 2 < way.divergence < 2 * real


@torch.no_grad()
def test_the_repair_lowers_the_error_of_rounding(monkeypatch):
    model = nn.Sequential(nn.Conv2d(16, 24, 3)).eval()
    model[0].weight.normal_().pow_(3)
    x = nn.functional.interpolate(torch.rand(64, 16, 3, 3), 12, mode="bilinear")
    fast = alsh.optimize(model, x[:1])

    def error():
        (own,) = precision.round_layers(fast, model, [("0", INT8)], [x[:32]]).values()
        layer = native_layers(fast, model)["0"]
        (out,) = layer.alone(pack_rounded(layer.with_weights(), own))(x[32:])
        return (out - model(x[32:])).norm()

    repaired = error()
    monkeypatch.setattr(rounding, "_shares", lambda covariance, _: torch.eye(len(covariance)))
    assert repaired < 0.75 * error()


def test_only_kernels_that_beat_all_finer_ones_are_kept():
    fine = Kernel("int8", 4)
    shares = {
        ("a", INT16): 0.6,
        ("a", Kernel("int16", 8)): 0.5,
        ("a", fine): 0.55,
        ("a", INT8): 0.4,
    }
    shares |= {("b", fine): 0.7, ("b", INT8): 0.7, ("c", INT8): 1.1}
    assert set(precision._faster(shares)) == {("a", Kernel("int16", 8)), ("a", INT8), ("b", fine)}


class Odd(nn.Module):
    """A layer that is called twice, a grouped one, a dead one, and one with a NaN that is unused."""

    def __init__(self):
        super().__init__()
        self.first, self.twice = nn.Conv2d(3, 8, 3, bias=False), nn.Conv2d(8, 8, 1)
        self.grouped, self.dead = nn.Conv2d(8, 8, 1, groups=2), nn.Conv2d(8, 8, 1)
        self.broken = nn.Conv2d(3, 8, 3)
        self.dead.weight.data[:], self.broken.weight.data[0] = 0, torch.nan

    def forward(self, x):
        y = self.grouped(self.twice(self.twice(self.first(x))))
        return (y + self.dead(y.clamp(0, 0)) + self.broken(x).nan_to_num()).mean((2, 3))


@pytest.mark.skipif(integer_form() == "portable", reason="that form is never timed")
def test_layers_that_cannot_be_rounded_are_left_in_floats(monkeypatch):
    model, x = Odd().eval().requires_grad_(False), images(300)
    monkeypatch.setattr(precision, "_faster", lambda shares: dict.fromkeys(shares, 0.5))
    monkeypatch.setattr(search, "integer_times", precision.integer_times)
    fast = accelerate(model, x, 0.9, metric="cosine")
    rounded = {row.name for row in fast.report.layers if row.precision != "float32"}
    assert rounded == {"first", "dead"}
    assert_near(fast(x), model(x), 0.05)


def test_a_model_that_was_pruned_or_partly_compiled_before_is_rounded_too(tmp_path, monkeypatch):
    model, x = classifier(), images(600)
    pruned = alsh.convert(model, "l1", keep=0.5, layers=["0", "4"])
    fast = accelerate(pruned, x, 0.8)
    assert fast.kernels["4"].startswith("int")
    assert (fast(x).argmax(1) == pruned(x).argmax(1)).float().mean() > 0.8
    monkeypatch.setattr(entry, "race", lambda *_: {"original": 3, "exact": 2, "fast": 1})
    model[0] = torch.compile(model[0], backend="eager")
    alsh.save(fast := accelerate(model, x, 0.8), tmp_path / "fast.pt")
    assert torch.equal(alsh.load(tmp_path / "fast.pt", network())(x), fast(x))


def test_a_file_holds_bytes_and_opens_with_other_instructions(tmp_path, monkeypatch):
    fast, path, x = accelerate(classifier(), images(600), 0.7), tmp_path / "fast.pt", images(50)
    alsh.save(fast, path)
    tensors = torch.load(path)["tensors"]
    assert tensors["rounding.8.weight"].dtype == torch.int8 and "model.8.weight" not in tensors
    for _ in range(2):
        loaded = alsh.load(path, network())
        assert torch.equal(loaded(x), fast(x))
        assert (loaded.report, loaded.kernels) == (fast.report, fast.kernels)
        alsh.save(loaded, path)
    loaded.origin = loaded.borrowed = loaded.exportable = None  # as a server may
    assert torch.equal(loaded(x), fast(x))
    with pytest.raises(ValueError, match="a stride, an activation"):
        alsh.load(path, network(stride=2))
    if (best := integer_form()) == "portable":
        return
    monkeypatch.setenv("ALSH_NATIVE_FORM", "portable")
    in_floats = alsh.load(path, network())  # which is faster there
    assert not any("int" in kernel for kernel in in_floats.kernels.values())
    assert (in_floats(x) - fast(x)).abs().median() < 0.02 * fast(x).std()
    alsh.save(in_floats, path)
    monkeypatch.setenv("ALSH_INTEGER_FORM", best)
    assert alsh.load(path, network()).kernels == fast.kernels


def test_the_samples_of_version_3_and_of_its_kernels_open(tmp_path):
    fast, expected = alsh.load(SAMPLE / "fast.pt", network()), torch.load(SAMPLE / "outputs.pt")
    assert [layer.precision for layer in fast.report.layers] == ["int16", "int8", "int8"]
    off = (fast(expected["input"]) - expected["output"]).norm() / expected["output"].norm()
    assert off < (0.05 if integer_form() == "portable" else 0.003)  # which opens it in floats
    model, x, kernels = classifier(), images(2), SAMPLE.with_name("kernels-v2") / "kernels.json"
    with pytest.warns(UserWarning, match="optimize is exact, so it chooses float kernels for 0, 4"):
        exact = alsh.optimize(model, x, kernels=kernels)
    assert_near(exact(x), model(x), 1e-4)
    exact.kernels.save(tmp_path / "exact.json")
    versions = [
        json.loads(p.read_text())["format_version"] for p in (tmp_path / "exact.json", kernels)
    ]
    assert versions == [1, 2]
