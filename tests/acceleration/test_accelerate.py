"""accelerate. conftest.py gives the search a clock, so that no test depends on real times."""

from functools import partial
from types import SimpleNamespace

import pytest
import torch
from helpers import BACKENDS, assert_near, same_state
from scipy import stats
from tiny_classifier import classifier, images, network
from torch import nn
from torch.nn import functional as F

import alsh
from alsh.acceleration import accelerate as entry
from alsh.acceleration import costs, search
from alsh.acceleration.bounds import allowed_loss, images_needed, lower_bound
from alsh.acceleration.costs import HASHINGS
from alsh.runtime.kernel_names import Kernel


def agreement_of(fast, model):
    x = images(4000)
    return float((fast(x).argmax(1) == model(x).argmax(1)).float().mean())


@pytest.mark.slow
def test_it_prunes_as_far_as_the_agreement_allows_and_meets_it_on_new_images(capsys):
    model, data = classifier(), images(1200)
    before = {key: value.clone() for key, value in model.state_dict().items()}
    labelled = [(x, torch.zeros(len(x))) for x in data.split(100)]
    # Images of 12 numbers are often alike by chance, so say that they are independent.
    accelerate = partial(alsh.accelerate, groups=torch.arange(1200))
    mild, bold = (accelerate(model, iter(labelled), wanted) for wanted in (0.9, 0.7))
    for fast in (mild, bold):
        report = fast.report
        assert report.wanted <= report.lower_bound < report.agreement < 1
        assert agreement_of(fast, model) == pytest.approx(report.agreement, abs=0.04)
        assert report.held_out == 660 and "held-out images" in str(report)
    assert bold.report.seconds < mild.report.seconds < mild.report.exact_seconds
    assert [layer.choice for layer in bold.report.layers] == ["fixed", "fixed", "exact"]
    report = bold.report  # whose times are the clock's: a nanosecond for each multiply-add
    kept = [layer.kept for layer in report.layers]
    macs = [64 * 27 * kept[0], 16 * 9 * kept[0] * kept[1], 4 * kept[1] * 6]
    assert [1e9 * layer.seconds for layer in report.layers] == pytest.approx(macs)
    assert 1e9 * report.exact_seconds == pytest.approx(64 * 27 * 32 + 16 * 9 * 32 * 32 + 128 * 6)
    assert report.original_seconds == 3 * report.exact_seconds
    assert f"and the lossy choices {report.exact_seconds / 1e-9 / sum(macs):.2f}x" in " ".join(
        str(report).split()
    )
    assert same_state(model.state_dict(), before) and "repairing" in capsys.readouterr().err


@pytest.mark.slow
def test_the_estimated_divergence_is_near_the_real_one(clock):
    with torch.no_grad():
        found = entry.prepare(classifier(), images(1200), None, False, False, 0, clock=clock)
        for plan in found.plans:
            outputs = search.run(found.build(plan.selectors)[1], found.split.held_out)
            real = found.judge.divergence(outputs, found.wanted.held_out)
            assert real / 2 < plan.divergence < 5 * real
    assert len(found.plans) >= 4


@pytest.mark.skipif("native" not in BACKENDS, reason="only the native kernel skips pairs")
def test_it_hashes_only_where_that_is_measured_to_be_faster(clock, tmp_path):
    model, data, clock.hashing = classifier(), images(600), 0.01
    fast = alsh.accelerate(model, data, 0.3, progress=False)
    assert fast.report.layers[1].choice == "hashed"
    alsh.save(fast, tmp_path / "fast.pt")
    assert torch.equal(alsh.load(tmp_path / "fast.pt", network())(data), fast(data))
    control = alsh.accelerate(model, data, 0.3, hashing=False, progress=False)
    assert control.report.layers[1].choice == "fixed"
    assert control.report.untried == [*fast.report.untried, "hashing, because of hashing=False"]


@pytest.fixture
def now(monkeypatch):
    """A time that moves only when a test moves it."""
    moment = SimpleNamespace(seconds=0.0)
    monkeypatch.setattr(costs, "time", SimpleNamespace(perf_counter=lambda: moment.seconds))
    return moment


def test_a_race_is_not_misled_by_a_cold_cache_or_a_machine_that_slows_down(now):
    calls = []

    def taking(seconds):
        def model(x):
            is_cold, is_slow = calls[-1:] != [seconds], len(calls) >= 20
            now.seconds += seconds * (7 if is_cold else 1) * (2 if is_slow else 1)
            calls.append(seconds)
            assert not x.any()
            x += 1  # as a model may

        return model

    seconds = costs.race({"a": taking(0.03), "b": taking(0.01)}, [torch.zeros(1)])
    assert seconds == pytest.approx({"a": 0.06, "b": 0.02})


@pytest.mark.skipif("native" not in BACKENDS, reason="needs the native kernels")
def test_the_share_of_pytorch_is_the_time_outside_the_kernels(now):
    def taking(seconds):
        return lambda *_: setattr(now, "seconds", now.seconds + seconds)

    fast = alsh.optimize(nn.Sequential(nn.Conv2d(3, 4, 3), nn.Softmax(1)).eval(), images(1))
    (region,) = (module for module in fast.modules() if isinstance(module, costs.Region))
    region.register_forward_hook(taking(1))
    fast.register_forward_hook(taking(3))
    assert costs.pytorch_share(fast, [images(1)]) == 0.75


@pytest.mark.skipif("native" not in BACKENDS, reason="only the native kernel skips pairs")
def test_a_hashed_layers_time_counts_its_pairs_and_its_keys(monkeypatch):
    def run(region, inputs, seconds=None):
        for conv in region.convolutions if seconds is not None else []:
            seconds[conv.output] += 1 if isinstance(conv, costs.PatchConv) else 4
        return real(region, inputs)

    real, x = costs.Region.run, images(1)
    fast = alsh.optimize(classifier(), x)
    monkeypatch.setattr(costs.Region, "run", run)
    wanted = {("4", own): 1 / 4 + own.tables / 32 / own.shared**2 for own in HASHINGS}
    assert costs.hashed_times(fast, x, ["4"]) == wanted


def test_the_exact_model_is_returned_with_the_real_reason(clock):
    model, data = classifier(), images(400)
    accelerate = partial(alsh.accelerate, progress=False)
    with pytest.warns(UserWarning, match="too few images .* 22 were held out, and it takes 67"):
        results = {"too few": accelerate(model, data[:40])}
    results["every image"] = accelerate(model, data, 1.0)
    clock.gains = False
    results["measurably faster"] = accelerate(model, data, 0.7)
    results["reached the agreement"] = accelerate(
        model, data, 0.9, metric=lambda new, old: (new - old).abs().amax(1) < 1e-3
    )
    for reason, fast in results.items():
        assert fast.report.is_exact and reason in fast.report.note and fast.report.agreement == 1
        assert_near(fast(data), model(data), 1e-4)


class Tokens(nn.Module):
    def __init__(self, width):
        super().__init__()
        self.patches, self.norm = nn.Conv2d(3, width, 2, 2), nn.LayerNorm(width)
        self.up, self.down = nn.Linear(width, 4 * width), nn.Linear(4 * width, width)

    def forward(self, x):
        x = self.patches(x).flatten(2).transpose(1, 2)
        return (x + self.down(F.gelu(self.up(self.norm(x))))).mean(1)


@pytest.mark.skipif("native" not in BACKENDS, reason="needs the native kernels")
def test_a_model_that_nothing_fits_says_what_was_not_tried():
    settings = {"metric": "cosine", "integers": False, "progress": False}
    report = alsh.accelerate(Tokens(8).eval(), images(300), 0.9, **settings).report
    assert report.is_exact and report.note.startswith("No layer has a lossy form that saves time.")
    assert [what.split(",")[0] for what in report.untried] == [
        *("any change to up", "integers", "pruning and hashing")
    ]
    assert "down, which PyTorch runs" in report.untried[0] and 0 < report.pytorch_share < 1
    assert f"{report.pytorch_share:.0%} of the exact model's time is spent" in str(report)


@pytest.mark.skipif("native" not in BACKENDS, reason="needs the native kernels")
def test_a_transformers_linear_layers_run_natively_and_can_be_rounded(clock):
    model, x, int8 = Tokens(64).eval().requires_grad_(False), images(300), Kernel("int8", 2)
    exact = alsh.optimize(model, x[:1])
    assert list(exact.kernels) == ["patches", "up", "down"]
    for given in (x[:5], torch.randn(2, 3, 6, 14), x[:0]):
        torch.testing.assert_close(exact(given), model(given), atol=1e-5, rtol=1e-4)
    clock.shares = {("up", int8): 0.3, ("down", int8): 0.3}
    fast = alsh.accelerate(model, x, 0.95, metric="cosine", progress=False)
    assert [row.precision for row in fast.report.layers] == ["float32", "int8", "int8"]
    assert 0 < (fast(x) - model(x)).norm() < 0.01 * model(x).norm()


class Camera(nn.Sequential):
    def forward(self, frames):
        return super().forward((frames.permute(0, 3, 1, 2).float() - 128) / 32)


def test_it_takes_the_uint8_frames_that_the_model_takes():
    model, x = Camera(*classifier()), images(900)
    frames = (32 * x + 128).clamp(0, 255).byte().permute(0, 2, 3, 1).contiguous()
    fast = alsh.accelerate(model, frames[:400].repeat(2, 1, 1, 1), 0.7, progress=False)
    assert not fast.report.is_exact and 200 < fast.report.distinct <= 400
    assert (fast(frames[400:]).argmax(1) == model(frames[400:]).argmax(1)).float().mean() > 0.7


def test_other_outputs_need_a_metric():
    def cosine(new, original):
        return F.cosine_similarity(new.flatten(1), original.flatten(1)) > 0.99

    features, data, x = classifier()[:6], images(500), images(500)
    with pytest.raises(ValueError, match=r"class scores .* \(2, 32, 4, 4\). Pass metric="):
        alsh.accelerate(features, data)
    with pytest.raises(ValueError, match="metric must give a number from 0 to 1 for each"):
        alsh.accelerate(features, data, metric=F.mse_loss)
    fast = alsh.accelerate(features, data, 0.8, metric=cosine, progress=False)
    assert [layer.choice for layer in fast.report.layers] == ["fixed", "exact"]
    assert cosine(fast(x), features(x)).float().mean() > 0.8


@pytest.mark.parametrize(
    ("batches", "settings", "cause"),
    [
        ([], {}, "batches is empty"),
        (torch.zeros(4, 3, 8, 8, dtype=torch.uint8), {}, "float batches"),
        (torch.full((4, 3, 8, 8), torch.nan), {}, "NaN"),
        (torch.zeros(4, 3, 8, 8), {"agreement": 95}, "agreement must be"),
        (images(4), {"max_bytes": 0}, "max_bytes must be"),
        (images(4), {"tolerance": 1}, "tolerance is for metric='regression'"),
        (images(4), {"metric": "regression"}, "needs a tolerance"),
        (images(4), {"metric": "regression", "tolerance": [1, 2]}, r"outputs, \(6,\); not"),
        (images(4), {"metric": "regression", "tolerance": -1}, "a number above 0"),
        (images(4), {"metric": "cosine", "class_agreement": 0.9}, "are for class scores"),
        (images(4), {"class_agreement": {6: 0.9}}, "from 0 to 5, not 6"),
        (images(4), {"class_agreement": {"cat": 0.9}}, "names 'cat', and the classes are 0, 1"),
        (images(4), {"class_agreement": 90}, "class_agreement must be"),
        (images(4), {"classes": ["a", "b"]}, "2 names for 6 class scores"),
    ],
)
def test_bad_input_names_the_cause(batches, settings, cause):
    with pytest.raises(ValueError, match=cause):
        alsh.accelerate(network(), batches, **settings)


@pytest.mark.parametrize(("right", "count"), [(95, 100), (100, 100), (1, 7), (2900, 3000)])
def test_the_bound_is_clopper_and_pearsons(right, count):
    assert lower_bound(right, count, 0.03) == pytest.approx(
        stats.beta.ppf(0.03, right, count - right + 1)
    )
    enough = images_needed(0.95, 0.03)
    assert lower_bound(enough - 1, enough - 1, 0.03) < 0.95 <= lower_bound(enough, enough, 0.03)
    most = stats.binom.ppf(0.03, 70 + count, 0.05) - 1
    assert 0.65 < stats.binom.cdf(most, 70 + count, allowed_loss(0.95, 70 + count, 0.03)) < 0.85
