import numpy as np
import pytest
from scipy.stats import binom

from alsh.hashing.mode import majority_probability, mode_probability, vote_distribution

SIZES, CHANCES = (7, 9, 4), (0.8, 0.2, 0.5)


def simulate(sizes, chances, seed=0):
    return np.random.default_rng(seed).binomial(sizes, chances, (200_000, len(sizes))).sum(1)


def test_equation_4_4_equals_its_double_sum_and_a_simulation():
    near, far, between = (
        binom(size, chance).pmf(range(21)) for size, chance in zip(SIZES, CHANCES, strict=True)
    )
    literal = [
        sum(near[n - j] * far[j - i] * between[i] for j in range(n + 1) for i in range(j + 1))
        for n in range(21)
    ]
    distribution = vote_distribution(SIZES, CHANCES)
    np.testing.assert_allclose(distribution, literal, atol=1e-12)
    np.testing.assert_allclose(
        distribution, np.bincount(simulate(SIZES, CHANCES), minlength=21) / 2e5, atol=0.004
    )


def test_equation_4_6_equals_a_simulation():
    assert majority_probability(SIZES, CHANCES) == pytest.approx(
        (simulate(SIZES, CHANCES) > 10).mean(), abs=0.004
    )


def test_equation_4_7_is_exact_for_one_independent_rival():
    simulated = (simulate(SIZES, CHANCES) >= simulate([20], [0.4], seed=1)).mean()
    predicted = mode_probability(
        vote_distribution(SIZES, CHANCES), [vote_distribution([20], [0.4])]
    )
    assert predicted == pytest.approx(simulated, abs=0.004)


def test_equation_4_7_is_only_an_approximation_for_a_real_vote():
    def both(shares):
        votes = np.random.default_rng(0).multinomial(40, shares, 100_000)
        ours, *rivals = (vote_distribution([40], [share]) for share in shares)
        return mode_probability(ours, rivals), (votes[:, 0] == votes.max(1)).mean()

    predicted, simulated = both([0.55, 0.15, 0.15, 0.15])
    assert predicted == pytest.approx(simulated, abs=0.01)
    predicted, simulated = both([0.125] * 8)
    assert predicted < simulated / 5


@pytest.mark.parametrize("total", [10, 11])
def test_lemma_4_1(total):
    for near in range(total + 1):
        assert majority_probability([near, total - near], [1, 0]) == (near > total / 2)


def test_theorem_4_2():
    near = [3, 8, 5, 4]
    votes = [vote_distribution([count, 20 - count], [1, 0]) for count in near]
    assert [mode_probability(ours, votes) for ours in votes] == [0, 1, 0, 0]
