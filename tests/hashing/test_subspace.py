import numpy as np
import pytest
import torch

from alsh.hashing.subspace import Subspace


@pytest.mark.parametrize("rank", [1, 5, 12])
def test_inner_products_are_the_truncated_svd(rank):
    queries, items = torch.randn(256, 12) * torch.logspace(0, -1, 12), torch.randn(90, 12)
    subspace = Subspace(12, rank, seed=0)
    subspace.remember(queries)
    embedded = subspace.fit(items)
    u, s, v = np.linalg.svd((queries @ items.T).numpy(), full_matrices=False)
    best = (u[:, :rank] * s[:rank]) @ v[:rank]
    np.testing.assert_allclose(subspace(queries) @ embedded.T, best, atol=2e-3)


def test_a_refit_to_similar_data_barely_moves_the_items():
    # With nearly equal singular values, the SVD's own basis is arbitrary.
    subspace, items = Subspace(10, 10, seed=0), torch.randn(500, 10)
    before = subspace.fit(items)
    subspace.remember(torch.randn(256, 10))
    assert torch.cosine_similarity(subspace.fit(items), before).min() > 0.98
