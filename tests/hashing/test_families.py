import itertools
import math

import pytest
import scipy.integrate
import scipy.stats
import torch
from torch.nn import functional as F

from alsh.hashing import PROJECTIONS, CrossPolytopeHash, L2Hash, SignHash
from alsh.hashing.mips import L2ALSH, NormRangingLSH, SignALSH, SimpleLSH


def pair_at(angle, features=64):
    a, b = torch.linalg.qr(torch.randn(features, 2)).Q.T
    return torch.stack([a, a * math.cos(angle) + b * math.sin(angle)])


def collision_rate(family, pair):
    first, second = family(pair)
    return float((first == second).float().mean())


@pytest.mark.parametrize("projection", PROJECTIONS)
def test_sign_and_l2_collide_as_predicted_with_any_projection(projection):
    pair, angle = pair_at(0.8), torch.tensor(0.8)
    sign = SignHash(64, 1, 8000, projection=projection)
    assert collision_rate(sign, pair) == pytest.approx(
        float(SignHash.collision_probability(angle)), abs=0.03
    )
    l2 = L2Hash(64, 1, 8000, width=1.5, projection=projection)
    predicted = L2Hash.collision_probability(pair.diff(dim=0).norm(), 1.5)
    assert collision_rate(l2, pair) == pytest.approx(float(predicted), abs=0.03)


@pytest.mark.parametrize("angle", [0.0, 0.3, 1.0, math.pi / 2])
@pytest.mark.parametrize(
    ("dimension", "projection"), [(1, "gaussian"), (8, "gaussian"), (8, "hd3hd2hd1")]
)
def test_cross_polytope_collides_as_predicted(angle, dimension, projection):
    family = CrossPolytopeHash(64, 1, 8000, dimension=dimension, projection=projection)
    predicted = CrossPolytopeHash.collision_probability(torch.tensor(angle), dimension)
    assert collision_rate(family, pair_at(angle)) == pytest.approx(float(predicted), abs=0.025)


def test_joined_hashes_collide_with_the_product_probability():
    rate = collision_rate(SignHash(64, 4, 8000), pair_at(0.5))
    assert rate == pytest.approx((1 - 0.5 / math.pi) ** 4, abs=0.02)


@pytest.mark.parametrize("distance", [0.1, 1.0, 9.0])
def test_l2_probability_equals_its_integral(distance):
    def density(t):
        return 2 * scipy.stats.norm.pdf(t / distance) / distance * (1 - t / 4)

    expected = scipy.integrate.quad(density, 0, 4)[0]
    assert float(L2Hash.collision_probability(torch.tensor(distance), 4)) == pytest.approx(
        expected, 1e-5
    )


def test_multi_probe_visits_buckets_in_order_of_cost():
    family, projected = SignHash(4, 5, 1), torch.randn(5)

    def cost(bits):
        return sum(p**2 for p, bit in zip(projected.tolist(), bits, strict=True) if bit != (p >= 0))

    ranked = sorted(itertools.product((0, 1), repeat=5), key=cost)[:12]
    expected = [sum(bit << i for i, bit in enumerate(bits)) for bits in ranked]
    assert family.probe(projected, 12)[0].tolist() == expected


@pytest.mark.parametrize(
    "family", [L2Hash(64, 3, 500, width=1.5), CrossPolytopeHash(64, 2, 500, dimension=4)]
)
def test_more_probes_find_a_neighbour_more_often(family):
    stored, query = pair_at(0.5)
    found = family.probe(family.projection(query), 4) == family(stored)[:, None]
    assert found.any(1).float().mean() > found[:, 0].float().mean() + 0.2


@pytest.mark.parametrize("m", [1, 2, 3])
def test_equation_3_6(m):
    transform, x, q = (
        SignALSH(appended=m),
        torch.randn(50, 9).double(),
        F.normalize(torch.randn(1, 9).double()),
    )
    scaled = x * 0.75 / x.norm(dim=1).max()
    expected = (scaled @ q[0]) / (m / 4 + scaled.norm(dim=1) ** 2 ** (m + 1)).sqrt()
    torch.testing.assert_close(
        F.cosine_similarity(transform.query(q), transform.stored(x)), expected
    )


def test_the_other_transforms_keep_their_identities():
    x, q = torch.randn(40, 9).double(), F.normalize(torch.randn(1, 9).double())
    norms = x.norm(dim=1)
    cosines = F.cosine_similarity(SimpleLSH().stored(x), SimpleLSH().query(q))
    torch.testing.assert_close(cosines, x @ q[0] / norms.max())
    bounds = NormRangingLSH().bounds(norms)
    assert bounds.unique(return_counts=True)[1].tolist() == [10] * 4 and (bounds >= norms).all()
    scaled = x * 0.83 / norms.max()
    squared = (L2ALSH().stored(x) - L2ALSH().query(q)).square().sum(1)
    torch.testing.assert_close(squared, 1 + 3 / 4 - 2 * scaled @ q[0] + scaled.norm(dim=1) ** 16)
