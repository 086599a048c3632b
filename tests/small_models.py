"""Small models, and the check that a rewritten one computes the same."""

import warnings

import torch
from helpers import assert_near
from torch import nn
from torch.utils._pytree import tree_leaves

import alsh


class Layers(nn.Module):
    def __init__(self):
        super().__init__()
        self.a, self.b = nn.Conv2d(3, 8, 3, padding=1), nn.Conv2d(8, 8, 3, padding=1)
        self.norm, self.relu, self.linear = nn.BatchNorm2d(8), nn.ReLU(True), nn.Linear(8, 4)
        self.norm.running_mean.normal_()
        self.norm.running_var.uniform_(0.5, 2)
        self.register_buffer("total", torch.zeros(()))
        self.calls, self.seen = 0, []


def model_of(forward):
    return type("Model", (Layers,), {"forward": forward})().eval()


def images(count, side=8):
    return torch.randn(count, 3, side, side)


@torch.no_grad()
def assert_same_function(made, model):
    for x in (images(1), images(3), images(2, 12)):
        mine, theirs = x.clone(), x.clone()
        got, want = made(mine), model(theirs)
        assert type(got) is type(want) and torch.equal(mine, theirs)
        for a, b in zip(tree_leaves(got), tree_leaves(want), strict=True):
            assert_near(a, b, 1e-4)


def optimized(model, example, *backend):
    """And whether it was optimized as a whole."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        fast = alsh.optimize(model, example, *backend)
    return fast, not caught


def chain():
    model = nn.Sequential(
        nn.Conv2d(3, 8, 3, padding=1),
        nn.BatchNorm2d(8),
        nn.ReLU(),
        nn.Conv2d(8, 8, 3, padding=1),
        nn.ReLU(),
        nn.Conv2d(8, 8, 3, padding=1, padding_mode="reflect"),
        nn.AdaptiveMaxPool2d(1),
        nn.Flatten(),
        nn.Linear(8, 4),
    )
    model[1].running_mean.normal_()
    return model.eval()
