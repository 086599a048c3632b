"""The agreement that `accelerate` reports: its bounds, its copies, and what it compares."""

import warnings
from functools import cache

import numpy as np
import pytest
import torch
from tiny_classifier import classifier, images
from torch import nn
from torch.nn import functional as F

import alsh
from alsh.acceleration import accelerate as entry
from alsh.acceleration import search
from alsh.acceleration.agreement import ByMetric, Top1
from alsh.acceleration.allocation import Plan
from alsh.acceleration.bounds import lower_bound, mean_lower_bound
from alsh.acceleration.copies import copy_groups
from alsh.acceleration.outputs import cosine, pixels, why_not_class_scores
from alsh.acceleration.promise import Promise
from alsh.acceleration.splitting import Split
from alsh.acceleration.trials import Trials

DISTRIBUTIONS = {  # each with its mean
    "coin": (lambda rng, n: rng.random(n) < 0.9, 0.9),
    "nearly 1": (lambda rng, n: rng.beta(40, 1, n), 40 / 41),
    "rarely ruined": (lambda rng, n: 0.999 * (rng.random(n) < 0.98), 0.999 * 0.98),
    "even": (lambda rng, n: rng.random(n), 0.5),
}


@pytest.mark.quick_cases(2)
@pytest.mark.parametrize("name", DISTRIBUTIONS)
def test_the_bound_for_fractions_is_too_high_no_more_often_than_its_risk(name):
    (draw, mean), rng = DISTRIBUTIONS[name], np.random.default_rng(0)
    bounds = np.array([mean_lower_bound(torch.tensor(draw(rng, 120)), 0.1) for _ in range(150)])
    assert (bounds > mean).mean() <= 0.1
    assert np.median(bounds) > mean - 0.1


def test_steady_fractions_get_a_tighter_bound_than_coins_with_their_mean():
    assert mean_lower_bound(torch.full((500,), 0.97), 0.03) > 0.96 > lower_bound(485, 500, 0.03)
    assert mean_lower_bound(torch.ones(50), 0.03) >= (0.4 * 0.03) ** (1 / 50)


class Simulated:
    """A search whose plans have a known agreement. A model's output is its images' scores."""

    def __init__(self, judge, rate, rng):
        self.judge, self.rate, self.rng, self.tested = judge, rate, rng, []
        self.split = self.wanted = Split([], [], [torch.zeros(200)])
        self.plans = self.rounding_plans = [Plan({}, 1e-4 * 0.6**n, 0) for n in range(8, -1, -1)]
        self.say, self.fits, judge.expected_loss = lambda _: None, lambda _: True, lambda *_: 0

    def built(self, plan):
        def model(_):
            self.tested.append(plan.divergence)
            return torch.from_numpy(self.rng.random(200) < self.rate).double()

        return search.Candidate(plan, None, model)

    def confirmed(self, agreement):
        return Trials(self, Promise(agreement)).confirmed()


@pytest.mark.parametrize("kind", [Top1, ByMetric])
def test_three_looks_pass_a_model_below_the_agreement_at_most_one_time_in_ten(kind):
    judge, rng = object.__new__(kind), np.random.default_rng(0)
    judge.scores = lambda got, _: got[0]
    bound = cache(
        lambda right: kind.bound(judge, (torch.arange(200) < right).double(), search.RISK)
    )
    judge.bound = lambda scores, risk: bound(int(scores.sum()))
    passed = [Simulated(judge, 0.8999, rng).confirmed(0.9) is not None for _ in range(3000)]
    assert np.mean(passed) <= 0.1 + 2 * (0.09 / 3000) ** 0.5
    assert Simulated(judge, 0.98, rng).confirmed(0.9).bound >= 0.9


def test_the_plans_that_are_tested_do_not_depend_on_the_held_out_images():
    judge = object.__new__(Top1)
    judge.scores = lambda got, _: got[0]
    runs = [Simulated(judge, rate, np.random.default_rng(0)) for rate in (0.1, 0.85)]
    assert [run.confirmed(0.9) for run in runs] == [None, None]
    assert runs[0].tested == runs[1].tested and len(runs[0].tested) == 3


def scenes(count, side=48):
    return F.interpolate(torch.randn(count, 3, 5, 5), side, mode="bicubic")


@pytest.mark.parametrize(
    "vary",
    [
        lambda x, i: x[:, :32, :32],
        lambda x, i: (x + 0.2 * torch.randn_like(x)) * (1 + i / 20) + i,
        lambda x, i: x[:, i // 2 : i // 2 + 32, i : i + 32],
        lambda x, i: x.flip(2) if i % 2 else x,
        lambda x, i: F.interpolate(x[None], 20 + i, mode="bilinear")[0],
    ],
    ids=["copies", "noise and light", "a panning camera", "mirrored", "resized"],
)
def test_variants_of_one_scene_are_one_group(vary):
    groups = copy_groups([vary(scene, i) for scene in scenes(6) for i in range(16)])
    assert groups == [first for first in range(0, 96, 16) for _ in range(16)]


def test_different_images_stay_apart_and_blank_ones_do_not():
    groups = copy_groups([*scenes(1100, 16), *torch.ones(3, 3, 16, 16)])
    assert groups == [*range(1100), 1100, 1100, 1100]


def test_copies_count_once_and_the_report_says_so():
    model, repeated = classifier(), scenes(8, 8).repeat(30, 1, 1, 1)
    with pytest.warns(UserWarning, match="too few images.*Only 8 of the 240 are distinct"):
        report = alsh.accelerate(model, repeated, progress=False).report
    assert report.is_exact and report.lower_bound is None and report.held_out == 5
    assert "Of the 240 images given, 8 were distinct" in str(report)
    clips = [f"clip {i // 10}" for i in range(240)]
    assert (
        alsh.accelerate(model, images(240), 1, groups=clips, progress=False).report.distinct == 24
    )
    with pytest.raises(ValueError, match="one value for each of the 239 images, not 240"):
        alsh.accelerate(model, images(239), groups=clips)


def test_images_that_leave_the_model_in_no_doubt_get_a_warning():
    model, pool = classifier(), images(4000)
    first, second = model(pool).topk(2).values.T
    with pytest.warns(UserWarning, match="in doubt about only 0.0%.*trained on them"):
        sure = alsh.accelerate(model, pool[first - second > 2.1][:400], 0.8, progress=False).report
    with warnings.catch_warnings(action="error"):
        usual = alsh.accelerate(model, pool[:400], 0.7, progress=False).report
    assert "in doubt" in sure.note and not usual.note and not usual.is_exact
    text = " ".join(str(usual).split())
    assert "are new to the model" in text and "compares the largest of 6 class scores" in text


def test_embeddings_are_told_from_class_scores(clock):
    pool, x = (nn.ReLU(), nn.AdaptiveAvgPool2d(1), nn.Flatten()), images(4)
    features, squeezed = (nn.Sequential(nn.Conv2d(3, 9, side), *pool) for side in (3, 1))
    headless = classifier()
    headless.fc = nn.Identity()
    assert "length 1" in why_not_class_scores(squeezed, F.normalize(squeezed(x)))
    assert "nn.Identity" in why_not_class_scores(headless, headless(x))
    assert why_not_class_scores(squeezed, squeezed(x)) is None
    assert why_not_class_scores(classifier(), torch.eye(4)) is None
    with pytest.warns(UserWarning, match="look like embeddings .*pooled features.*metric='cosine'"):
        entry.prepare(features, x, None, False, False, 0, clock=clock)


def test_the_ready_metrics():
    a, b = torch.tensor([[1.0, 0], [0, 0], [1, 0]]), torch.tensor([[3.0, 4], [0, 0], [-1, 0]])
    outputs = ({"last_hidden_state": torch.randn(3, 5, 2), "pooler_output": x} for x in (a, b))
    assert cosine(*outputs).tolist() == pytest.approx([0.6, 1, 0])
    old = torch.tensor([[[[1.0, 1], [1, -1]]]])
    assert (
        pixels(
            {"out": torch.cat([old, -old], 1)},
            {"out": torch.eye(2)[:1, :, None, None].expand(1, 2, 2, 2)},
        )
        == 0.75
    )
    assert pixels(old.abs(), old) == pixels(old.abs().sigmoid(), old.sigmoid()) == 0.75
    with pytest.raises(ValueError, match="metric must be one of cosine, pixels"):
        alsh.accelerate(classifier(), images(4), metric="iou")


@pytest.mark.parametrize(("name", "metric"), [("cosine", cosine), ("pixels", pixels)])
def test_a_ready_metric_is_met_on_new_images(name, metric):
    features, x = classifier()[:5], images(500)
    fast = alsh.accelerate(features, images(500), 0.8, metric=name, progress=False)
    assert not fast.report.is_exact and name[:5] in fast.report.compared
    assert metric(fast(x), features(x)).mean() > fast.report.lower_bound >= 0.8
