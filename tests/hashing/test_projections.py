import math
from functools import reduce

import numpy as np
import pytest
import scipy.linalg
import torch
from torch.nn import functional as F

from alsh._base import extension
from alsh.hashing import PROJECTIONS, blocks, fwht, make_projection
from alsh.hashing.projections import Achlioptas, Dense


def rotation(angle):
    return np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]])


def block_matrix(block, copy, n):
    """From the block's parameters, by scipy or by definition."""
    if isinstance(block, blocks.Hadamard):
        return scipy.linalg.hadamard(n) / math.sqrt(n)
    if isinstance(block, blocks.Diagonal):
        return np.diag(block.values[copy])
    if isinstance(block, blocks.Permutation):
        return np.eye(n)[block.order[copy].numpy()]
    if isinstance(block, blocks.Kronecker):
        return reduce(np.kron, map(rotation, block.angles[:, copy, 0].numpy()), np.eye(1))
    if isinstance(block, blocks.KacWalk):
        matrix = np.eye(n)
        for order, angles in zip(
            block.order[:, copy].numpy(), block.angles[:, copy].numpy(), strict=True
        ):
            for i, j, angle in zip(order, order[n // 2 :], angles, strict=False):
                matrix[[i, j]] = rotation(angle) @ matrix[[i, j]]
        return matrix
    if isinstance(block, blocks.SparseGaussian):
        return (
            torch.zeros(len(block.columns), n)
            .double()
            .scatter_add(1, block.columns, block.values)
            .numpy()
        )
    v = block.values[copy].numpy()
    if block.kind == "toeplitz":
        return scipy.linalg.toeplitz(v[n - 1 :: -1], v[n - 1 :])
    if block.kind == "hankel":
        return scipy.linalg.hankel(v[:n], v[n - 1 :])
    circulant = scipy.linalg.circulant(v).T
    return circulant if block.kind == "circulant" else np.triu(circulant) - np.tril(circulant, -1)


def explicit_matrix(projection):
    inputs, outputs = projection.in_features, projection.out_features
    if isinstance(projection, Dense):
        return projection.weight
    if isinstance(projection, Achlioptas):
        matrix = np.zeros((outputs, 2 * inputs))
        for row, places in enumerate(
            np.split(projection.places.numpy(), projection.starts[1:].numpy())
        ):
            matrix[row, places] = projection.scale
        return torch.tensor(matrix[:, :inputs] - matrix[:, inputs:])
    stacked = [
        reduce(
            lambda a, b: b @ a,
            [block_matrix(block, copy, projection.n) for block in projection.chain],
        )
        for copy in range(projection.copies)
    ]
    return torch.tensor(np.concatenate(stacked)[:outputs, :inputs])


@pytest.mark.parametrize("name", PROJECTIONS)
@pytest.mark.parametrize(("inputs", "outputs"), [(32, 32), (21, 5), (13, 50), (1, 3)])
def test_the_fast_transform_equals_the_explicit_matrix(name, inputs, outputs):
    projection = make_projection(name, inputs, outputs, seed=2).double()
    matrix, x = explicit_matrix(projection), torch.randn(2, 3, inputs).double().requires_grad_()
    torch.testing.assert_close(projection(x), x @ matrix.T)
    torch.testing.assert_close(projection.matrix(), matrix)
    (gradient,) = torch.autograd.grad(projection(x[0, 0]).sum(), x)
    torch.testing.assert_close(gradient[0, 0], matrix.sum(0))
    torch.testing.assert_close(
        projection.float()(x.float()), (x @ matrix.T).float(), atol=1e-4, rtol=1e-4
    )
    assert projection(x[:0].float()).shape == (0, 3, outputs)


@pytest.mark.parametrize("name", PROJECTIONS)
def test_distances_and_angles_are_preserved(name):
    x = torch.cat([torch.randn(10, 300), torch.rand(5, 300), 17 * torch.eye(300)[:5]])
    y = make_projection(name, 300, 2000)(x) / math.sqrt(2000)
    torch.testing.assert_close(F.pdist(y), F.pdist(x), rtol=0.15, atol=0)
    cosines = [F.normalize(v) @ F.normalize(v).T for v in (x, y)]
    torch.testing.assert_close(*cosines, rtol=0, atol=0.15)


@pytest.mark.parametrize("name", PROJECTIONS)
def test_seeded_and_small(name):
    before = torch.get_rng_state()
    a, same, other = (make_projection(name, 512, 512, seed) for seed in (1, 1, 2))
    assert torch.equal(torch.get_rng_state(), before)
    x = torch.randn(512)
    assert torch.equal(a(x), same(x)) and not torch.equal(a(x), other(x))
    share = {"gaussian": 1, "rademacher": 1, "achlioptas": 0.35, "fjlt": 0.16}.get(name, 0.05)
    assert sum(t.numel() for t in a.state_dict().values()) <= share * 512**2


def test_kac_walk_takes_n_log_n_rotations():
    assert blocks.KacWalk(np.random.default_rng(0), 1, 101).angles.numel() >= 101 * math.log(101)


@pytest.mark.parametrize("size", [1, 2, 8, 16, 64, 2048])
@pytest.mark.parametrize("form", [*extension.FORMS, None])
def test_fwht_equals_the_hadamard_matrix(size, form, monkeypatch):
    monkeypatch.setenv("ALSH_NATIVE_FORM", form) if form else monkeypatch.setattr(
        extension, "native", None
    )
    x = torch.randn(size, 3).T.requires_grad_()
    matrix = torch.tensor(scipy.linalg.hadamard(size) / math.sqrt(size)).float()
    torch.testing.assert_close(fwht(x), x @ matrix)
    torch.testing.assert_close(torch.autograd.grad(fwht(x), x, x)[0], x @ matrix)


def test_mistakes_are_named():
    with pytest.raises(ValueError, match="power of two, not 12"):
        fwht(torch.zeros(12))
    with pytest.raises(ValueError, match="projection must be one of gaussian"):
        make_projection("hadamard", 4, 4)
    with pytest.raises(ValueError, match=r"\(\.\.\., 4\)"):
        make_projection("kac", 4, 4)(torch.zeros(5))
