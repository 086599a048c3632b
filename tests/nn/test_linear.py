import copy
import pickle

import pytest
import torch
from torch import nn
from torch.nn import functional as F

from alsh import LSHLinear


def mask_of(layer, x):
    pairs, mask = layer.select(x), torch.zeros(len(x), layer.out_features, dtype=torch.bool)
    mask[pairs.query, pairs.item] = True
    return mask


@pytest.mark.parametrize("sparse", [False, True])
@pytest.mark.parametrize("bias", [False, True])
def test_output_and_gradients_equal_dense_times_mask(sparse, bias):
    dense = nn.Linear(20, 300, bias).double()
    layer = LSHLinear.from_linear(dense, keep=0.1, sparse=sparse, seed=0)
    x = torch.randn(7, 20).double().requires_grad_()
    out = layer(x)
    mask = mask_of(layer, x)
    expected, direction = dense(x) * mask, torch.randn_like(out)
    assert mask.sum(1).tolist() == [30] * 7
    torch.testing.assert_close(out, expected)
    ours = torch.autograd.grad(out, [x, *layer.parameters()], direction)
    theirs = torch.autograd.grad(expected, [x, *dense.parameters()], direction)
    assert ours[1].is_sparse == sparse
    torch.testing.assert_close([g.to_dense() for g in ours], list(theirs))


def test_it_finds_the_strongest_neurons_far_more_often_than_chance():
    layer, x = LSHLinear(16, 2000, keep=0.05, seed=0).eval(), torch.randn(50, 16)
    top = F.linear(x, layer.weight).topk(20).indices
    assert mask_of(layer, x).gather(1, top).float().mean() > 0.6


def test_an_output_layer_includes_the_labels_and_its_loss_is_cross_entropy():
    layer, x = LSHLinear(8, 500, keep=0.02, output=True), torch.randn(30, 8)
    labels = torch.randint(500, (30,))
    logits = copy.deepcopy(layer)(x, labels)
    assert logits.gather(1, labels[:, None]).isfinite().all()
    assert logits.isfinite().sum(1).max() <= 11
    torch.testing.assert_close(layer.cross_entropy(x, labels), F.cross_entropy(logits, labels))
    assert torch.equal(layer.eval()(x, labels), layer(x))  # no leak in evaluation
    with pytest.raises(ValueError, match="needs the labels"):
        layer.train()(x)
    with pytest.raises(ValueError, match="from 0 to 499"):
        layer(x, labels + 500)


def test_rehashing_comes_at_growing_intervals():
    layer, calls = LSHLinear(8, 64, rehash_after=2, rehash_growth=2), []
    for call in range(32):
        layer.weight.data.normal_()
        before = layer.codes.clone()
        layer(torch.randn(1, 8))
        calls += [] if torch.equal(before, layer.codes) else [call]
    assert calls == [2, 6, 14, 30]


def test_it_stands_in_for_linear():
    layer, x = LSHLinear(8, 64, seed=1).eval(), torch.randn(2, 3, 8)
    out = layer(x)
    other = LSHLinear(8, 64, seed=2).eval()
    other(x)
    other.load_state_dict(layer.state_dict())
    assert torch.equal(other(x), out) and torch.equal(pickle.loads(pickle.dumps(layer))(x), out)
    torch.testing.assert_close(layer(x[1, 2]), out[1, 2])
    assert layer(x[:0]).shape == (0, 3, 64)
    with torch.autocast("cpu", torch.bfloat16):
        assert torch.equal(layer(x), out)
    assert layer.bfloat16()(x.bfloat16()).dtype == torch.bfloat16
    whole = LSHLinear(8, 5, keep=1.0)
    torch.testing.assert_close(whole(x), F.linear(x, whole.weight, whole.bias))


def low_rank_inputs(count, features=400, rank=6):
    basis = torch.randn(rank, features, generator=torch.Generator().manual_seed(0))
    return torch.randn(count, rank) @ basis


@pytest.mark.parametrize("by_training", [False, True])
def test_a_fitted_subspace_finds_the_neurons_that_whole_vectors_miss(by_training):
    dense, x = nn.Linear(400, 1000, bias=False), low_rank_inputs(50)
    whole, fitted = (LSHLinear.from_linear(dense, rank=rank, seed=0) for rank in (None, 6))
    if by_training:
        for _ in range(21):
            fitted(low_rank_inputs(16))
    else:
        fitted.update_tables(low_rank_inputs(300))
    top = dense(x).topk(50).indices
    recall = [mask_of(layer.eval(), x).gather(1, top).float().mean() for layer in (whole, fitted)]
    assert recall[1] > 3 * recall[0] > 0.3  # chance is 0.1
    torch.testing.assert_close(fitted(x), dense(x) * mask_of(fitted, x))


def test_a_subspace_is_saved_and_learns_only_in_training():
    layer, other = (LSHLinear(400, 200, rank=6, rehash_after=2, seed=seed) for seed in (0, 1))
    for _ in range(4):
        layer(low_rank_inputs(40))
    other.load_state_dict(layer.state_dict())
    other.eval()(low_rank_inputs(300))
    other.train()
    for _ in range(4):  # through the next rehash
        x = low_rank_inputs(40)
        assert torch.equal(layer(x), other(x))


@pytest.mark.parametrize("value", [0.0, torch.nan, torch.inf])
def test_a_subspace_survives_degenerate_batches(value):
    layer = LSHLinear(8, 64, rank=4, rehash_after=1, rehash_growth=1)
    for _ in range(3):
        layer(torch.full((300, 8), value))
    assert all(buffer.isfinite().all() for buffer in layer.buffers())
    for _ in range(2):
        x = torch.randn(300, 8)
        layer(x)
    top = F.linear(x, layer.weight).argmax(1, keepdim=True)
    assert mask_of(layer, x).gather(1, top).float().mean() > 0.3
    assert layer.bfloat16()(x.bfloat16()).isfinite().all()


def test_bad_subspace_settings_are_named():
    with pytest.raises(ValueError, match="rank"):
        LSHLinear(8, 64, rank=9)
    with pytest.raises(ValueError, match="only a layer with a rank"):
        LSHLinear(8, 64).update_tables(torch.randn(5, 8))
    with pytest.raises(ValueError, match=r"shape \(\.\.\., 8\)"):
        LSHLinear(8, 64, rank=4).update_tables(torch.randn(5, 7))
