"""accelerate, save and load. Times are given, so that no test depends on the clock."""

import argparse
from dataclasses import replace

import pytest
import torch
from helpers import BACKENDS, ROOT, assert_near, same_state
from scipy import stats
from torch import nn
from torch.nn import functional as F

import alsh
from alsh.acceleration import accelerate as entry
from alsh.acceleration import search
from alsh.acceleration.agreement import allowed_loss, images_needed, lower_bound
from alsh.acceleration.costs import HASHINGS, hashed_times, race
from alsh.nn.selectors import Fixed

SAMPLE = ROOT / "tests/fixtures/accelerated-v1"


def network(stride=1, width=32):
    return nn.Sequential(
        *(nn.Conv2d(3, width, 3, stride, 1), nn.BatchNorm2d(width), nn.ReLU(), nn.MaxPool2d(2)),
        *(nn.Conv2d(width, 32, 3, padding=1), nn.ReLU(), nn.AdaptiveAvgPool2d(2), nn.Flatten()),
        nn.Linear(128, 6),
    ).eval()


def images(count):
    return F.interpolate(2 * torch.randn(count, 3, 2, 2), size=8, mode="bilinear")


@torch.no_grad()
def classifier():
    """Its classes are about equally common, so agreement is not had for nothing."""
    model = network()
    logits = model(images(500))
    model[-1].bias.sub_(logits.mean(0)).mul_(3 / logits.std(0))
    model[-1].weight.mul_(3 / logits.std(0)[:, None])
    return model


@pytest.fixture(autouse=True)
def clock(monkeypatch):
    """Time is arithmetic, and a hashed layer takes `hashed` times as long as an exact one."""
    settings = argparse.Namespace(hashed=2.0, gains=True)

    def layers(xs, *models):
        rows = (alsh.summary(model, xs).layers for model in models)
        return [{r.name: replace(r, seconds=r.macs * 1e-9, kernel="") for r in own} for own in rows]

    def totals(models, xs):
        return {
            n: alsh.summary(m, xs).macs * 1e-9 if settings.gains else 1 for n, m in models.items()
        }

    for module in (entry, search):
        monkeypatch.setattr(module, "layer_times", layers)
    monkeypatch.setattr(entry, "race", totals)
    monkeypatch.setattr(search, "hashed_times", lambda *_: {("4", HASHINGS[0]): settings.hashed})
    return settings


def agreement_of(fast, model):
    x = images(4000)
    return float((fast(x).argmax(1) == model(x).argmax(1)).float().mean())


def test_it_prunes_as_far_as_the_agreement_allows_and_meets_it_on_new_images(capsys):
    model, data = classifier(), images(1200)
    before = {key: value.clone() for key, value in model.state_dict().items()}
    labelled = [(x, torch.zeros(len(x))) for x in data.split(100)]
    mild, bold = (alsh.accelerate(model, iter(labelled), wanted) for wanted in (0.9, 0.7))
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


def test_a_wrong_architecture_or_a_damaged_file_names_the_cause(saved):
    _, path = saved
    swapped = network()
    swapped[2] = nn.Tanh()
    for model, cause in (
        (network(width=24), r"0.weight has shape \(24, 3, 3, 3\), not \(32"),
        (network()[:8], "it has no 8.weight"),
        (nn.Sequential(network()), "no plain Conv2d named 0"),
        (network(stride=2), "a stride, an activation"),
        (swapped, "a stride, an activation"),
    ):
        with pytest.raises(ValueError, match=f"not made from this Sequential: .*{cause}"):
            alsh.load(path, model)
    whole, content = path.read_bytes(), torch.load(path)
    at = whole.index(content["tensors"]["model.8.weight"].numpy().tobytes()) + 9
    flipped = whole[:at] + bytes([whole[at] ^ 1]) + whole[at + 1 :]
    for damaged in (whole[: len(whole) // 2], b"", flipped):
        path.write_bytes(damaged)
        with pytest.raises(ValueError, match="is damaged"):
            alsh.load(path, network())
    for other, cause in (
        (content | {"format_version": 2}, "Upgrade alsh"),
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
