"""Repair and the wiring that it finds, against networks whose answer is known."""

import itertools
import threading

import numpy as np
import pytest
import torch
from helpers import assert_near, same_state
from torch import nn
from torch.nn import functional as F

import alsh
from alsh.conversion.regression import eliminate, rebuilding_error, refit
from alsh.graph.calls import Call
from alsh.graph.wiring import find_wiring
from alsh.nn.selectors import SELECTORS


class Net(nn.Module):
    def __init__(self):
        super().__init__()
        self.stem = nn.Conv2d(3, 16, 3, padding=1)
        self.left, self.right = nn.Conv2d(16, 8, 1), nn.Conv2d(16, 12, 3, padding=1)
        self.join = nn.Conv2d(20, 16, 1, bias=False)
        self.inner, self.outer = nn.Conv2d(16, 12, 3, padding=1), nn.Conv2d(12, 16, 3, padding=1)
        self.last, self.head = nn.Conv2d(16, 12, 1), nn.Linear(12 * 4, 5)

    def forward(self, x):
        x = F.max_pool2d(self.stem(x).relu_(), 2)
        x = self.join(torch.cat([self.left(x).relu(), self.right(x).relu()], 1))
        if len(x):  # so that it has no graph
            x = x + self.outer(self.inner(x).relu())
        return self.head(F.adaptive_avg_pool2d(self.last(x).relu(), 2).flatten(1))


PRIVATE = ["stem", "left", "right", "inner", "last"]


def images(count):
    return F.interpolate(3 * torch.randn(count, 3, 3, 3), size=12, mode="bilinear")


@torch.no_grad()
def error(model, dense, x):
    return float((model(x) - dense(x)).norm() / (dense(x) - dense(x).mean(0)).norm())


def test_wiring_through_pools_concatenation_additions_and_flattening():
    wiring = find_wiring(Net(), [*PRIVATE, "join", "outer"], Call((images(2),)))
    assert [name for name, source in wiring.sources.items() if source.is_private] == PRIVATE
    assert wiring.sources["stem"].readers == ["left", "right"]
    assert wiring.sources["join"].readers == ["inner", "last"]
    assert wiring.sources["right"].channels["join"].tolist() == list(range(8, 20))
    assert wiring.pixels["head"] == 4


def test_filters_that_are_copies_of_others_are_the_ones_dropped_and_cost_nothing():
    dense, x = Net().eval(), images(50)
    for layer in map(dense.get_submodule, PRIVATE):
        half = layer.out_channels // 2
        for tensor in (layer.weight.data, layer.bias.data):
            tensor[half:] = 2 * tensor[:half]
    settings = {"keep": 0.5, "layers": PRIVATE, "calibration": images(200).split(64)}
    plain, repaired = (alsh.convert(dense, "fixed", repair=r, **settings) for r in (False, True))
    assert error(repaired, dense, x) < 0.1 < 0.3 < error(plain, dense, x)
    kept = repaired.stem.active_mask[0]
    assert torch.equal(kept[:8], ~kept[8:])


@pytest.mark.quick_cases(1)
@pytest.mark.parametrize("selector", SELECTORS)
def test_it_helps_every_selector_and_its_state_dict_loads(selector):
    dense, data, x = Net().eval(), images(256).split(64), images(64)
    before = {key: value.clone() for key, value in dense.state_dict().items()}
    fitted = {"calibration": data} if SELECTORS[selector].needs_calibration else {}
    plain = alsh.convert(dense, selector, **fitted)
    repaired = alsh.convert(dense, selector, calibration=iter(data), repair=True)
    if selector != "redrawn":  # four draws say nothing about the next one
        assert error(repaired, dense, x) < 0.9 * error(plain, dense, x)
    assert same_state(dense.state_dict(), before)
    assert torch.equal(repaired.stem.weight, dense.stem.weight)
    fresh = alsh.convert(Net().eval(), selector)
    fresh.load_state_dict(repaired.state_dict())
    assert torch.equal(fresh(x), repaired(x))


def test_only_readers_change_and_nothing_else_is_left_behind():
    dense, threads = Net().train(), threading.active_count()
    data = [images(1) for _ in range(70)] + [F.pad(images(3), (2, 2, 2, 2))]
    model = alsh.convert(dense, "l1", layers=["right"], calibration=data, repair=True)
    old = dense.state_dict()
    assert [k for k in old if not torch.equal(old[k], model.state_dict()[k])] == ["join.weight"]
    assert model.training and threading.active_count() == threads
    assert not any(m._forward_pre_hooks or m._forward_hooks for m in model.modules())


def test_what_cannot_be_repaired_is_named():
    twice = nn.Conv2d(4, 4, 1)
    model, x = nn.Sequential(nn.Conv2d(3, 4, 1), twice, twice), images(4)
    with pytest.warns(UserWarning, match=r"not repaired: 1 \(its weights serve in several"):
        alsh.convert(model, "fixed", layers=["0"], calibration=x, repair=True)
    with pytest.warns(UserWarning, match="nothing was repaired"):
        alsh.convert(model[:1], "fixed", calibration=x, repair=True)
    with pytest.raises(ValueError, match="repair needs calibration"):
        alsh.convert(model, "l1", repair=True)


def test_an_error_in_the_pruned_model_reaches_the_caller():
    def refuse_zeros(_, args):
        if isinstance(_, alsh.ALSHConv2d) and len(args[0]) == 3:
            raise KeyError("mine")

    dense, threads = Net(), threading.active_count()
    dense.inner.register_forward_pre_hook(refuse_zeros)
    with pytest.raises(KeyError, match="mine"):
        alsh.convert(dense, "l1", calibration=[images(4), images(3), images(4)], repair=True)
    assert threading.active_count() == threads


def test_refit_solves_its_ridge_problem():
    x, y, weight = torch.randn(900, 600), torch.randn(900, 3), torch.randn(3, 600)
    x[:, 5] = 0
    fitted, bias = (t.double().numpy() for t in refit(x, y, weight, torch.zeros(3)))
    x, y, weight = (t.double().numpy() for t in (x, y, weight))
    energies = 900 * x.var(0)
    ridge = (0.02 + 599 / 7200) * (energies + energies.sum() / 599)
    residuals = y - x @ fitted.T - bias
    np.testing.assert_allclose(residuals.T @ x, ridge * (fitted - weight), atol=0.02)
    np.testing.assert_allclose(residuals.mean(0), 0, atol=1e-4)


def test_elimination_equals_a_search_with_least_squares():
    x = (torch.randn(4000, 7) @ (torch.eye(7) + torch.randn(7, 7) / 4)).double()
    x, weight = x - x.mean(0), torch.randn(5, 7).double()

    def leftover(dropped, y):
        kept = x[:, [c for c in range(7) if c not in dropped]]
        return y - kept @ torch.linalg.lstsq(kept, y).solution

    order = list(eliminate(x.T.cov(), weight.T @ weight))
    for count in range(5):
        rest = itertools.filterfalse(order[:count].__contains__, range(7))
        best = min(rest, key=lambda c: leftover([*order[:count], c], x @ weight.T).norm())
        assert order[count] == best
    errors = x @ rebuilding_error(x.T.cov(), torch.tensor(order[:3])).T
    assert_near(errors, leftover(order[:3], x[:, order[:3]]), 1e-2)
