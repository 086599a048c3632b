"""accelerate with integer kernels. conftest.py gives their times."""

import json
import warnings
from types import SimpleNamespace

import pytest
import torch
from helpers import ROOT, assert_near
from safetensors.torch import load_file
from tiny_classifier import classifier, images, network
from torch import nn

import alsh
import alsh.runtime
from alsh._base import extension
from alsh.acceleration import accelerate as entry
from alsh.acceleration import precision, rounding, search, trials
from alsh.acceleration.allocation import Options, Plan
from alsh.inference.integers import native_layers
from alsh.inference.static.kernels import Kernel, pack_rounded
from alsh.runtime.integer_forms import integer_form
from alsh.runtime.watching import RangeWarning

pytestmark = pytest.mark.skipif(not extension.native, reason="needs the native kernels")

SAMPLE = ROOT / "tests/fixtures/accelerated-v3"
INT8, INT16 = Kernel("int8", 8), Kernel("int16", 6)


def accelerate(*given, **settings):
    return alsh.accelerate(*given, progress=False, **settings)


@pytest.fixture(autouse=True)
def integer_clock(clock):
    clock.shares = {("0", INT16): 0.8, ("4", INT16): 0.7, ("4", INT8): 0.4, ("8", INT8): 0.3}


def test_it_rounds_and_prunes_under_one_agreement_unless_told_not_to():
    model, data, x = classifier(), images(1200), images(4000)
    mild, bold = (accelerate(model, data, wanted, groups=range(1200)) for wanted in (0.96, 0.7))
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


def test_a_pruned_plan_that_fails_is_followed_by_a_milder_one_before_rounding_alone(monkeypatch):
    looks = []
    monkeypatch.setattr(trials.Trials, "_passes", lambda _, own: looks.append(own.plan))
    assert accelerate(classifier(), images(600), 0.7, groups=range(600)).report.is_exact
    assert [bool(plan.selectors) for plan in looks] == [True, True, False]
    assert looks[0].seconds < looks[1].seconds < looks[2].seconds


def test_a_limit_on_bytes_can_leave_a_small_and_sensitive_layer_in_floats():
    times = {name: SimpleNamespace(seconds=1e-3, filters=8, kernel="direct") for name in "ab"}
    # Rounding the small layer saves more time for its divergence, so without a price it comes first.
    narrowed = {
        "a": [precision.Narrowed("small", 0.1, divergence=0.5, size=10)],
        "b": [precision.Narrowed("large", 0.99, divergence=0.1, size=10**6)],
    }
    options = Options(times, {}, {}, {}, narrowed, {"a": 40, "b": 4 * 10**6})
    assert [list(plan.roundings) for plan in options.plans_within(2e6)] == [["b"], ["a", "b"]]


@pytest.mark.parametrize(("values", "room"), [(160, 1.1 / 2), (10**5, 1.1 / 4)])
def test_a_quiet_channel_gets_more_room_when_few_of_its_values_were_seen(values, room):
    seen = SimpleNamespace(low=torch.zeros(2), high=torch.tensor([1, 1 / 16]), values=values)
    assert 255 / rounding.byte_scale(seen).scales == pytest.approx([1.1, room])


def test_it_does_not_prune_where_that_would_add_little_to_the_integers(clock, capsys):
    clock.shares = dict.fromkeys(clock.shares, 0.3)
    report = alsh.accelerate(classifier(), images(600), 0.98, groups=range(600)).report
    assert {row.choice for row in report.layers} <= {"rounded", "exact"} and not report.is_exact
    assert "repairing" not in capsys.readouterr().err and "would add little" in report.untried[-1]


def test_a_limit_on_the_bytes_buys_smaller_kernels_with_time(clock):
    clock.shares = {("0", INT16): 0.8, ("4", INT16): 0.3, ("4", INT8): 0.6}
    model, data = classifier(), images(400)
    free, small = (accelerate(model, data, 0.9, max_bytes=size) for size in (None, 30_000))
    assert (free.kernels["4"], small.kernels["4"]) == ("int16 6", "int8 8")
    sizes = [search.packed_bytes(fast).total() for fast in (small, free)]
    assert sizes[0] <= 30_000 < sizes[1] and small.report.lower_bound >= 0.9
    with pytest.raises(ValueError, match=r"within max_bytes=500, .* No plan is small enough"):
        accelerate(model, data, 0.9, max_bytes=500)
    too_few = pytest.raises(ValueError, match=r"within max_bytes=30,000, .* too few images")
    with too_few, pytest.warns(UserWarning, match="too few"):
        accelerate(model, data[:20], 0.9, max_bytes=30_000)


def test_inputs_beyond_the_range_get_one_warning_and_nan_an_error(tmp_path):
    fast, x = accelerate(classifier(), images(600), 0.9), images(200)
    alsh.save(fast, tmp_path / "fast.alsh")
    portable = alsh.runtime.load(tmp_path / "fast.alsh")
    for model in (fast, alsh.load(tmp_path / "fast.alsh"), lambda x: portable(x.numpy())):
        with warnings.catch_warnings(action="error"):
            model(x)
        with pytest.warns(RangeWarning, match="outside the range that the model was calibrated"):
            model(4 * x)
        with warnings.catch_warnings(action="error"):
            model(4 * x)
        for value in (torch.nan, -torch.inf):
            spoilt = x.clone()
            spoilt[-1, 2, 7, 7] = value
            with pytest.raises(ValueError, match="holds NaN or infinity"):
                model(spoilt)


def test_a_sensitive_layer_stays_wide(clock):
    model = classifier()
    with torch.no_grad():  # the same function, but the next layer must find it under a large offset
        model[1].bias += 30
        model[4].padding, model[4].bias = (
            (0, 0),
            nn.Parameter(-30 * model[4].weight.sum((1, 2, 3))),
        )
        model = nn.Sequential(*model[:5], nn.Flatten())
        found = entry.prepare(
            model, images(600), "cosine", False, False, 0, integers=True, clock=clock
        )
        wide, narrow = found.narrowed["4"]
    assert wide.rounding.kernel == INT16 and narrow.divergence > 5 * wide.divergence
    order = [plan.roundings["4"].kernel for plan in found.plans if "4" in plan.roundings]
    assert order[0] == INT16 and order[-1] == INT8


@torch.no_grad()
def test_the_estimated_divergence_of_a_rounding_is_near_the_real_one(clock):
    found = entry.prepare(
        classifier(), images(1200), None, False, False, 0, integers=True, clock=clock
    )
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
    assert set(precision.worthwhile(shares)) == {
        ("a", Kernel("int16", 8)),
        ("a", INT8),
        ("b", fine),
    }
    assert precision.worthwhile(shares, keeps_smallest=True)["c", INT8] == 1.1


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
def test_layers_that_cannot_be_rounded_are_left_in_floats(clock):
    model, x = Odd().eval().requires_grad_(False), images(300)
    clock.integers = lambda *given: dict.fromkeys(precision.integer_shares(*given), 0.5)
    fast = accelerate(model, x, 0.9, metric="cosine")
    rounded = {row.name for row in fast.report.layers if row.precision != "float32"}
    assert rounded == {"first", "dead"}
    assert_near(fast(x), model(x), 0.05)
    assert [what.split(", as ")[0] for what in fast.report.untried[:2]] == [
        *("integers in twice", "integers in grouped, broken")
    ]


def test_a_model_that_was_pruned_or_partly_compiled_before_is_rounded_too(tmp_path):
    model, x = classifier(), images(600)
    pruned = alsh.convert(model, "l1", keep=0.5, layers=["0", "4"])
    fast = accelerate(pruned, x, 0.8)
    assert fast.kernels["4"].startswith("int")
    assert (fast(x).argmax(1) == pruned(x).argmax(1)).float().mean() > 0.8
    model[0] = torch.compile(model[0], backend="eager")
    alsh.save(fast := accelerate(model, x, 0.8), tmp_path / "fast.pt")
    assert torch.equal(alsh.load(tmp_path / "fast.pt", network())(x), fast(x))


def test_a_file_holds_bytes_and_opens_with_other_instructions(tmp_path, monkeypatch):
    fast, path, x = accelerate(classifier(), images(600), 0.7), tmp_path / "fast.pt", images(50)
    alsh.save(fast, path)
    tensors = load_file(path)
    assert [x.dtype for key, x in tensors.items() if key.endswith(".weights")] == [torch.int32] * 3
    assert "torch.state.8.bias" in tensors and "torch.state.8.weight" not in tensors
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
