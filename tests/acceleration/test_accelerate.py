"""accelerate. conftest.py gives the times, so that no test depends on the clock."""

from functools import partial

import pytest
import torch
from helpers import BACKENDS, assert_near, same_state
from scipy import stats
from tiny_classifier import classifier, images, network
from torch.nn import functional as F

import alsh
from alsh.acceleration import accelerate as entry
from alsh.acceleration import search
from alsh.acceleration.bounds import allowed_loss, images_needed, lower_bound
from alsh.acceleration.costs import HASHINGS, hashed_times, race
from alsh.nn.selectors import Fixed


def agreement_of(fast, model):
    x = images(4000)
    return float((fast(x).argmax(1) == model(x).argmax(1)).float().mean())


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
    assert same_state(model.state_dict(), before) and "repairing" in capsys.readouterr().err


def test_the_estimated_divergence_is_near_the_real_one():
    with torch.no_grad():
        found = entry.prepare(classifier(), images(1200), None, False, False, 0)
        for plan in found.plans:
            outputs = search.run(found.build(plan.selectors)[1], found.split.held_out)
            real = found.judge.divergence(outputs, found.wanted.held_out)
            assert real / 2 < plan.divergence < 5 * real
    assert len(found.plans) >= 4


@pytest.mark.skipif("native" not in BACKENDS, reason="only the native kernel skips pairs")
def test_it_hashes_only_where_that_is_measured_to_be_faster(clock, tmp_path):
    model, data, clock.hashed = classifier(), images(600), 0.01
    fast = alsh.accelerate(model, data, 0.3, progress=False)
    assert fast.report.layers[1].choice == "hashed"
    alsh.save(fast, tmp_path / "fast.pt")
    assert torch.equal(alsh.load(tmp_path / "fast.pt", network())(data), fast(data))
    control = alsh.accelerate(model, data, 0.3, hashing=False, progress=False)
    assert control.report.layers[1].choice == "fixed"
    shares = hashed_times(alsh.optimize(model, data[:1]), data[:1], ["4"])
    assert list(shares) == [("4", hashing) for hashing in HASHINGS]
    assert list(race({"a": fast, "b": model}, [data[:1]])) == ["a", "b"]


def test_the_exact_model_is_returned_with_the_reason(clock, monkeypatch):
    model, data = classifier(), images(400)
    with pytest.warns(UserWarning, match="too few images .* 22 were held out, and it takes 67"):
        results = [alsh.accelerate(model, data[:40], progress=False)]
    results.append(alsh.accelerate(model, data, 1.0, progress=False))
    clock.gains = False
    results.append(alsh.accelerate(model, data, 0.7, progress=False))
    build = search.Search.build
    monkeypatch.setattr(search.Search, "build", lambda s, _: build(s, {"0": Fixed(keep=0.01)}))
    results.append(alsh.accelerate(model, data, 0.9, progress=False))
    reasons = ("too few", "every image", "measurably faster", "reached the agreement")
    for fast, reason in zip(results, reasons, strict=True):
        assert fast.report.is_exact and reason in fast.report.note and fast.report.agreement == 1
        assert_near(fast(data), model(data), 1e-4)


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
