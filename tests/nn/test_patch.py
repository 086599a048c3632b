"""The patch selector, against a masked dense convolution."""

import naive
import pytest
import torch
from helpers import BACKENDS, assert_near
from torch import nn
from torch.nn import functional as F

import alsh


def network(padding_mode="zeros"):
    return nn.Sequential(
        *(nn.Conv2d(3, 24, 3, padding=1), nn.ReLU()),
        *(nn.Conv2d(24, 40, 3, 2, 1, padding_mode=padding_mode), nn.ReLU(), nn.MaxPool2d(2)),
        *(nn.Conv2d(40, 16, 1), nn.ReLU(), nn.AdaptiveAvgPool2d(1), nn.Flatten(), nn.Linear(16, 5)),
    ).eval()


def images(count, side=18):
    return F.interpolate(3 * torch.randn(count, 3, 6, 6), size=side, mode="bilinear")


def converted(dense, **settings):
    return alsh.convert(dense, "patch", layers=["0", "2"], calibration=images(64), **settings)


@pytest.mark.parametrize("settings", [{}, {"fixed": 0.5, "shared": 2, "tables": 5, "bits": 2}])
def test_outputs_and_gradients_are_those_of_a_masked_convolution(settings):
    dense = network()
    model = converted(dense, keep=0.3, **settings)
    layer, x = model[2], model[:2](images(20)).detach()
    selector, full = layer.selector, dense[2](x)
    keys = F.conv2d(x, selector.planes, None, 2 * selector.shared, 1).permute(0, 2, 3, 1)
    arrays = (t.numpy() for t in (keys, selector.edges, selector.table))
    mask = torch.tensor(naive.chosen_pairs(*arrays, selector.shared, 9, 9)).permute(0, 3, 1, 2)
    out = layer(x)
    mask &= layer.active_mask[:, :, None, None]
    assert layer.active_mask[0].sum() == 40 * selector.fixed
    assert mask.float().mean() / selector.fixed == pytest.approx(0.3, abs=0.04)
    assert_near(out, full * mask, 1e-5)
    out.square().sum().backward()
    (full * mask).square().sum().backward()
    assert_near(layer.weight.grad, dense[2].weight.grad, 1e-4)
    assert_near(layer(x[3]), out[3], 1e-5)


def test_the_chosen_pairs_hold_far_more_than_their_share_of_the_response():
    dense, x = network(), images(30)
    kept = converted(dense, keep=0.2)[0](x).relu().square().sum()
    assert kept > 0.7 * dense[0](x).relu().square().sum()
    assert_near(converted(dense, keep=1.0)(x), dense(x), 1e-5)


@pytest.mark.quick_cases(2)
@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize("padding_mode", ["zeros", "reflect"])
def test_optimize_and_summary(backend, padding_mode):
    model = converted(network(padding_mode), keep=0.4, fixed=0.75, tables=8, repair=True)
    fast, x = alsh.optimize(model, images(1), backend), images(3, 21)
    assert_near(fast(x), model(x), 1e-2)
    first = alsh.summary(fast, x).layers[0]
    assert first.macs == pytest.approx(27 * int(model[0].chosen_pairs(x).sum()) / 3, rel=1e-3)
    assert first.selection_macs == 21 * 21 * 8 * (27 + 7 + 18)
    assert (first.kernel == "patch") == (backend == "native")


def test_it_keeps_a_fixed_set_and_can_be_refitted_after_training():
    fixed = alsh.convert(network(), "fixed", keep=0.5, calibration=images(64), repair=True)
    model, x = converted(fixed, repair=True), images(8)
    fixed(x), model(x)
    assert torch.equal(model[0].active_mask, fixed[0].active_mask)
    planes = model[2].selector.planes.clone()
    model.train()(x).square().sum().backward()
    torch.optim.SGD(model.parameters(), 0.1).step()
    alsh.calibrate(model, images(64))
    model(x)
    assert torch.equal(model[0].active_mask, fixed[0].active_mask)
    assert not torch.equal(planes, model[2].selector.planes)


def test_nan_blank_and_empty_input_and_no_calibration():
    model, x = converted(network()), images(2)
    x[0, 0, 4, 4] = torch.nan
    for run in (model, alsh.optimize(model, images(1))):
        assert run(x).isnan().any(1).tolist() == [True, False]
        assert run(x[:0]).shape == (0, 5)
    assert alsh.convert(network(), "patch", calibration=0 * images(2))(x[1:]).isfinite().all()
    with pytest.raises(RuntimeError, match="has seen no data"):
        alsh.convert(network(), "patch")(x)
