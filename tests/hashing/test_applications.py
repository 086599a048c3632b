import math

import pytest
import torch
from sklearn.linear_model import LogisticRegression
from sklearn.metrics.pairwise import cosine_similarity, rbf_kernel

from alsh.hashing import AngularFeatures, GaussianFeatures, newton_sketch


@pytest.mark.parametrize("projection", ["gaussian", "hd3hd2hd1", "fastfood", "toeplitz-d2hd1"])
def test_random_features_estimate_their_kernels(projection):
    x = torch.randn(20, 50).double() + 0.5
    z = GaussianFeatures(50, 8000, sigma=8, projection=projection)(x)
    torch.testing.assert_close(
        z @ z.T, torch.tensor(rbf_kernel(x, gamma=1 / 128)), atol=0.04, rtol=0
    )
    z = AngularFeatures(50, 8000, projection=projection)(x)
    exact = 1 - torch.tensor(cosine_similarity(x)).clamp(-1, 1).acos() / math.pi
    torch.testing.assert_close(z @ z.T, exact, atol=0.04, rtol=0)


@pytest.mark.parametrize("sketch_size", [None, 48])
@pytest.mark.parametrize("l2", [0.0, 2.0])
def test_newton_sketch_reaches_scikit_learns_optimum(sketch_size, l2):
    x = torch.randn(700, 6).double()
    y = (x @ torch.randn(6).double() + 2 * torch.randn(700)).sign()
    result = newton_sketch(x, y, sketch_size=sketch_size, l2=l2)
    reference = LogisticRegression(C=1 / l2 if l2 else 1e12, fit_intercept=False, tol=1e-10).fit(
        x, y
    )
    assert result.converged and result.losses == sorted(result.losses, reverse=True)
    torch.testing.assert_close(result.weights, torch.tensor(reference.coef_[0]), atol=1e-4, rtol=0)


def test_newton_sketch_refuses_other_labels():
    with pytest.raises(ValueError, match=r"-1 or \+1"):
        newton_sketch(torch.randn(4, 2), torch.tensor([0, 1, 1, 0]), sketch_size=None)
