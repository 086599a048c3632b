import copy

import pytest
import torch
from helpers import assert_near, same_state
from torch import nn

import alsh
from alsh._base import extension
from alsh.conversion.convert import alsh_layers
from alsh.nn.compact import Compact
from alsh.nn.selectors import SELECTORS


def dense_model():
    layers = [nn.Conv2d(3, 12, 3), nn.ReLU(), nn.Conv2d(12, 20, 3), nn.ReLU()]
    layers += [nn.Conv2d(20, 16, 3), nn.ReLU(), nn.AdaptiveAvgPool2d(1), nn.Flatten()]
    return nn.Sequential(*layers, nn.Linear(16, 5)).eval()


def converted(selector, batches, **settings):
    data = batches if SELECTORS[selector].needs_calibration else None
    return alsh.convert(dense_model(), selector, layers=["2", "4"], calibration=data, **settings)


def masks(model, x):
    model(x)
    return [layer.active_mask for layer in alsh_layers(model).values()]


@pytest.fixture
def batches():
    return (torch.randn(48, 3, 10, 10) + torch.randn(48, 3, 1, 1)).split(8)


@pytest.mark.quick_cases(3)
@pytest.mark.parametrize("selector", SELECTORS)
def test_a_frozen_model_is_the_masked_dense_one_at_any_batch(selector, batches):
    model = converted(selector, batches)
    before = copy.deepcopy(model.state_dict())
    frozen = alsh.freeze(model, iter(batches))
    assert same_state(before, model.state_dict())
    x = torch.randn(6, 3, 10, 10)
    expected, kept = x, iter(masks(frozen, x[:1]))
    for layer in model:
        if isinstance(layer, alsh.ALSHConv2d):
            expected = nn.Conv2d.forward(layer, expected) * next(kept)[:, :, None, None]
        else:
            expected = layer(expected)
    assert_near(frozen(x), expected, 1e-5)
    assert_near(torch.cat([frozen(image[None]) for image in x]), expected, 1e-5)


@pytest.mark.parametrize("settings", [{}, {"scale_filters": False, "neighbour_bits": True}])
def test_a_voting_layer_keeps_what_one_large_batch_would_choose(settings, batches):
    model = converted("thesis", batches, probes=2, **settings)
    x = torch.cat(batches)
    for ours, theirs in zip(masks(alsh.freeze(model, batches), x), masks(model, x), strict=True):
        assert 0 < ours[0].sum() < ours.shape[1] and torch.equal(ours, theirs)


def test_any_other_layer_keeps_its_most_frequent_filters():
    class BySign(alsh.selectors.Selector):
        per_image = True

        def forward(self, conv, x: Compact):
            return torch.tensor([[1, 4], [1, 2]])[(x.data[:, 0, 0, 0] < 0).long()]

    model = alsh.convert(nn.Sequential(nn.Conv2d(1, 6, 1)), BySign())
    images = torch.tensor([1.0, -1, -1, 1, -1]).view(5, 1, 1, 1)
    (mask,) = masks(alsh.freeze(model, images.split(2)), images)
    assert mask.nonzero()[:, 1].tolist() == [1, 2] * 5


@pytest.mark.skipif(extension.native is None, reason="needs the kernels")
def test_it_runs_on_the_static_kernels_and_is_saved(batches, tmp_path):
    frozen, x = alsh.freeze(converted("thesis", batches), batches), batches[0]
    fast = alsh.optimize(frozen, x)
    assert {"2", "4"} <= set(fast.kernels)
    accelerated = alsh.accelerate(frozen, torch.randn(160, 3, 10, 10).split(32), agreement=1.0)
    for number, model in enumerate((fast, accelerated)):
        assert_near(model(x), frozen(x), 1e-4)
        alsh.save(model, tmp_path / f"{number}.alsh")
        assert_near(alsh.load(tmp_path / f"{number}.alsh")(x), frozen(x), 1e-4)
    shares = {name: layer.selector.keep for name, layer in alsh_layers(frozen).items()}
    again = alsh.convert(dense_model(), "fixed", keep=shares)
    again.load_state_dict(frozen.state_dict())
    assert torch.equal(again(x), frozen(x))


def test_what_cannot_be_frozen_is_refused(batches):
    model = converted("thesis", batches)
    for wrong in (dense_model(), alsh.optimize(model, batches[0])):
        with pytest.raises(ValueError, match="ALSHConv2d layers, before it is optimized"):
            alsh.freeze(wrong, batches)
    with pytest.raises(ValueError, match="empty"):
        alsh.freeze(model, [])
    model[8].unused = alsh.ALSHConv2d(3, 4, 1)
    with pytest.raises(ValueError, match=r"8\.unused never ran"):
        alsh.freeze(model, batches)


def test_the_redrawn_control_changes_with_the_batch_and_not_with_the_past():
    layer, (a, b) = (
        alsh.ALSHConv2d(3, 64, 1, selector="redrawn", keep=0.25),
        torch.randn(2, 4, 3, 5, 5),
    )
    first, second = (masks(layer.train(), a)[0][0] for _ in range(2))
    assert first.sum() == second.sum() == 16 and not torch.equal(first, second)
    first, other, again = (masks(layer.eval(), x)[0][0] for x in (a, b, a))
    assert torch.equal(first, again) and not torch.equal(first, other)
