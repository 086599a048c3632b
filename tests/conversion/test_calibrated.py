import pytest
import torch
from helpers import same_state
from torch import nn

import alsh
from alsh.experiments.models import ModelSpec, build_model


def network():
    return nn.Sequential(nn.Conv2d(6, 24, 3), nn.ReLU(), nn.Conv2d(24, 30, 3), nn.ReLU()).eval()


def images(count):
    """Each has its own colour, so that different filters respond."""
    return torch.randn(count, 6, 1, 1) + 0.3 * torch.randn(count, 6, 9, 9)


@pytest.mark.parametrize("core", [0.0, 0.6, 1.0])
def test_exact_budget_with_a_fixed_core_in_any_batch(core):
    model = alsh.convert(network(), "calibrated", keep=0.5, core=core, calibration=[images(300)])
    x = images(40)
    together = model(x)
    mask = model[2].active_mask
    assert mask.sum(1).tolist() == [15] * 40
    assert mask.all(0).sum() >= round(15 * core)
    assert (len(mask.unique(dim=0)) == 1) == (core == 1)
    torch.testing.assert_close(torch.cat([model(image[None]) for image in x]), together)


def test_it_lands_between_the_fixed_set_and_the_oracle():
    dense, calibration, x = network(), [images(1000)], images(200)
    errors = {
        name: float(
            (alsh.convert(dense, name, calibration=calibration)(x) - dense(x)).detach().norm()
        )
        for name in ("oracle", "calibrated", "fixed")
    }
    assert errors["oracle"] < errors["calibrated"] < 0.5 * errors["fixed"]


def test_fixed_drops_the_filters_that_nothing_reads():
    dense = network()
    dense[2].weight.data[:, ::2] = 0
    dense[0].bias.data += 1
    model = alsh.convert(dense, "fixed", layers=["0"], calibration=[images(64)])
    x = images(4)
    torch.testing.assert_close(model(x), dense(x))


def test_a_state_dict_loads_without_calibration_data():
    dense, x = network(), images(8)
    fitted = alsh.convert(dense, "calibrated", calibration=[(images(64), torch.zeros(64))])
    fresh = alsh.convert(network(), "calibrated")
    with pytest.raises(RuntimeError, match="has seen no data"):
        fresh(x)
    fresh.load_state_dict(fitted.state_dict())
    assert torch.equal(fresh(x), fitted(x))


def test_calibration_changes_nothing_else():
    dense = nn.Sequential(network(), nn.BatchNorm2d(30), nn.Dropout()).train()
    data, before = (batch for batch in images(20).split(7)), torch.get_rng_state()
    model = alsh.convert(dense, "calibrated", calibration=data)
    assert torch.equal(torch.get_rng_state(), before)
    assert same_state(model[1].state_dict(), dense[1].state_dict())
    assert model[2].training and all(p.grad is None for p in model.parameters())


@pytest.mark.parametrize(
    "data", [torch.ones(1, 6, 9, 9), torch.zeros(5, 6, 9, 9), torch.eye(9).expand(2, 6, 9, 9)]
)
def test_degenerate_calibration_still_meets_the_budget(data):
    model = alsh.convert(network(), "calibrated", calibration=data)
    assert model(images(3)).isfinite().all()
    assert model[2].active_mask.sum(1).tolist() == [15] * 3
    assert model(images(1) * torch.nan).isnan().any()


@pytest.mark.parametrize(
    ("data", "message"),
    [
        ([], "empty"),
        ([torch.zeros(6, 9, 9)], "shape"),
        (["x"], "not str"),
        ([torch.full((1, 6, 9, 9), torch.nan)], "NaN"),
    ],
)
def test_bad_calibration_is_named(data, message):
    with pytest.raises(ValueError, match=message):
        alsh.convert(network(), "calibrated", calibration=data)


@pytest.mark.parametrize("name", ["alexnet", "vgg11"])
def test_selection_costs_under_five_percent_at_224_pixels(name):
    # At quarter width the share is larger than at full width.
    stack, x = build_model(ModelSpec(name, 224, 0.25), 10).features, torch.randn(2, 3, 224, 224)
    summary = alsh.summary(alsh.convert(stack, "calibrated", calibration=x), x)
    assert 0 < sum(layer.selection_macs for layer in summary.layers) < 0.05 * summary.macs


@pytest.mark.parametrize("selector", ["fixed", "calibrated"])
def test_a_filter_that_responds_only_because_of_pruning_is_not_kept(selector):
    # The second layer's filter 0 is held near zero by a channel that the first layer drops.
    first, second = nn.Conv2d(1, 2, 1, bias=False), nn.Conv2d(2, 2, 1, bias=False)
    first.weight.data = torch.ones(2, 1, 1, 1)
    second.weight.data = torch.tensor([[5.0, -4.9], [3.0, 0.0]]).view(2, 2, 1, 1)
    dense, x = nn.Sequential(first, nn.ReLU(), second, nn.ReLU()), 1 + torch.rand(64, 1, 2, 2)
    model = alsh.convert(dense, selector, keep=0.5, calibration=x)
    model(x)
    assert model[0].active_mask[:, 0].all() and model[2].active_mask[:, 1].all()


def test_calibration_follows_a_path_that_pruning_changes():
    class Branching(nn.Module):
        def __init__(self):
            super().__init__()
            self.first, self.second = nn.Conv2d(6, 8, 1), nn.Conv2d(8, 8, 1)

        def forward(self, x):
            x = self.first(x)
            return self.second(x if x.all() else x[::2])

    model = alsh.convert(Branching(), "calibrated", calibration=images(64))
    model(images(8))
    assert model.second.active_mask.sum(1).tolist() == [4] * 4
