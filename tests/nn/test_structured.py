import math

import pytest
import torch

from alsh import HashingLayer, StructuredLinear
from alsh.hashing import PROJECTIONS


@pytest.mark.parametrize("pipeline", ["short", "extended", "kac", "random"])
@pytest.mark.parametrize("matrix", ["circulant", "toeplitz"])
def test_hamming_distance_estimates_the_angle(pipeline, matrix):
    x = torch.randn(2, 200)
    x[1] += x[0]
    signs = HashingLayer(200, 6000, pipeline, matrix)(x)
    angle = torch.cosine_similarity(x[0], x[1], 0).acos()
    assert signs.abs().eq(1).all()
    assert abs((signs[0] != signs[1]).float().mean() - angle / math.pi) < 0.03


def test_straight_through_changes_the_gradient_only():
    x = torch.randn(4, 30, requires_grad=True)
    plain, through = HashingLayer(30, 20)(x), HashingLayer(30, 20, straight_through=True)(x)
    assert torch.equal(plain, through) and not plain.requires_grad
    assert torch.autograd.grad(through.sum(), x)[0].abs().sum() > 0


@pytest.mark.quick_cases(6)
@pytest.mark.parametrize("projection", [name for name in PROJECTIONS if name != "achlioptas"])
def test_structured_linear_learns_a_map_of_its_own_kind(projection):
    layer, x = StructuredLinear(12, 20, projection=projection), torch.randn(64, 12)
    target = (0.5 * layer(x)).detach()
    optimizer, first = torch.optim.Adam(layer.parameters(), 0.03), target.square().mean()
    for _ in range(30):
        optimizer.zero_grad()
        (loss := (layer(x) - target).square().mean()).backward()
        optimizer.step()
    assert loss < 0.5 * first
    assert all(p.grad is not None for p in layer.parameters())


def test_structured_linear_has_three_diagonals_and_a_bias():
    assert sum(p.numel() for p in StructuredLinear(1024, 1024).parameters()) == 4 * 1024
