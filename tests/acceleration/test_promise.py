"""What `accelerate` promises beyond the overall agreement: each class, and quantities."""

import warnings
from dataclasses import asdict
from types import SimpleNamespace

import pytest
import torch
from scipy import stats
from tiny_classifier import classifier, images

import alsh
from alsh.acceleration.agreement import Top1
from alsh.acceleration.bounds import chance_of_at_least
from alsh.acceleration.promise import RISK, Promise
from alsh.acceleration.report import ClassAgreement, Report
from alsh.acceleration.trials import Trials

NAMES = ["sound", "defect"]


def accelerate(model, x, *agreement, **settings):
    """Images of 12 numbers are often alike by chance, so this says that they are independent."""
    return alsh.accelerate(model, x, *agreement, groups=range(len(x)), progress=False, **settings)


@torch.no_grad()
def detector(share):
    """Its second class has this share of the images."""
    model = classifier()
    head, model[-1] = model[-1], torch.nn.Linear(128, 2)
    model[-1].load_state_dict({key: value[:2] for key, value in head.state_dict().items()})
    model[-1].bias[1] -= model(images(4000)).diff().quantile(1 - share)
    return model


@torch.no_grad()
def found_again(fast, model):
    x = images(12000)
    return float(fast(x[model(x).argmax(1) == 1]).argmax(1).float().mean())


def test_a_rare_class_is_kept_where_the_overall_agreement_would_give_it_up():
    model, x = detector(0.03), images(1000)
    with pytest.warns(UserWarning, match="says little.*does not cover class defect"):
        fast = accelerate(model, x, classes=NAMES)
    blind = accelerate(model, x, metric=lambda new, old: new.argmax(1) == old.argmax(1))
    assert found_again(blind, model) < 0.8 and found_again(fast, model) >= 0.88
    sound, defect = fast.report.classes
    assert sound.images + defect.images == fast.report.held_out
    assert (sound.agreeing + defect.agreeing) / fast.report.held_out == fast.report.agreement
    text = " ".join(str(fast.report).split())
    assert fast.report.unjudged == [defect] and f"sound: {sound.agreeing} of {sound.images}" in text
    assert f"too few to judge: defect ({defect.agreeing} of {defect.images} agree)" in text
    assert Report.from_plain(asdict(fast.report)) == fast.report


@pytest.mark.slow
def test_a_bound_on_a_named_class_is_shown_and_met_on_new_images():
    model, x = detector(0.15), images(1500)
    with warnings.catch_warnings(action="error"):
        fast = accelerate(model, x, 0.7, class_agreement={"defect": 0.9}, classes=NAMES)
    sound, defect = fast.report.classes
    exact = stats.beta.ppf(RISK, defect.agreeing, defect.images - defect.agreeing + 1)
    assert defect.lower_bound == pytest.approx(exact) and exact >= defect.wanted == 0.9
    assert sound.wanted is None and not fast.report.is_exact
    assert found_again(accelerate(model, x, 0.7), model) < 0.9 < found_again(fast, model)


def test_a_bound_that_the_images_cannot_show_gives_the_exact_model():
    with pytest.warns(UserWarning, match=r"show class_agreement: class 1 has \d and needs 33\."):
        assert accelerate(detector(0.01), images(400), class_agreement=0.9).report.is_exact


def test_a_class_is_harmed_if_chance_does_not_explain_its_losses():
    def harmed(*rows):
        rows = [ClassAgreement(str(i), *row) for i, row in enumerate(rows)]
        return [row.name for row in Promise(0.95).harmed(rows)]

    assert harmed((3000, 2990), (67, 47), (67, 61), (0, 0)) == ["1"]
    assert harmed((2, 0), (20, 20)) == ["0"] and harmed((2, 0), *[(1, 1)] * 500) == []
    assert harmed((50, 50, 0.95, 0.93), (50, 45, 0.7, 0.78)) == ["0"]
    assert chance_of_at_least(20, 67, 0.1) == pytest.approx(stats.binom.sf(19, 67, 0.1))


def test_quantities_are_noticed_and_kept_within_a_tolerance():
    model, x, later = classifier(), images(600), images(2000)
    model[-1].bias.data[0] += 100  # an age, say, beside five other measures
    with pytest.warns(UserWarning, match="class 0 to 600 of the 600 .* metric='regression'"):
        assert accelerate(model, x).report.is_exact
    tolerance = torch.tensor([0.8, 9, 9, 9, 9, 9])
    fast = accelerate(model, x, 0.9, metric="regression", tolerance=tolerance)
    within = ((fast(later) - model(later)).abs() <= tolerance).all(1).float().mean()
    assert not fast.report.is_exact and "within 0.8, 9" in fast.report.compared
    assert within >= 0.9 and within == pytest.approx(fast.report.agreement, abs=0.04)


@pytest.mark.parametrize(("wrong", "passes"), [(0, True), (4, False)])
def test_the_lower_bound_must_reach_the_agreement_and_not_only_the_share_seen(wrong, passes):
    scores = torch.eye(2).repeat(50, 1)
    changed = torch.cat([1 - scores[:wrong], scores[wrong:]])
    split = SimpleNamespace(held_out=[scores])
    search = SimpleNamespace(split=split, wanted=split, judge=Top1(scores, 100))
    search.say, search.fits = print, lambda _: True
    candidate = SimpleNamespace(fast=lambda _: changed, classes=[])
    assert Trials(search, Promise(0.95, [], {}))._passes(candidate) == passes
    assert candidate.agreement == pytest.approx(1 - wrong / 100)
