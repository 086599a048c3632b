import pytest
import torch
from helpers import same_state
from torch import nn

import alsh
from alsh.conversion.convert import alsh_layers


def network():
    return nn.Sequential(
        nn.Conv2d(3, 16, 3),
        nn.BatchNorm2d(16),
        nn.ReLU(),
        nn.Conv2d(16, 20, 3),
        nn.ReLU(),
        nn.AdaptiveAvgPool2d(1),
        nn.Flatten(),
        nn.Linear(20, 32),
        nn.ReLU(),
        nn.Linear(32, 4),
    )


def test_convert_copies_and_keeps_weights_modes_and_frozen_parameters():
    model = network().eval()
    model[0].requires_grad_(False)
    converted = alsh.convert(model, "vote")
    assert list(alsh_layers(converted)) == ["0", "3"] and not alsh_layers(model)
    assert same_state(dict(converted.named_parameters()), dict(model.named_parameters()))
    assert not converted[0].weight.requires_grad and not converted[3].training


def test_hyperplanes_follow_the_seed_and_not_the_other_layers():
    model = network()
    whole, alone = alsh.convert(model, seed=1), alsh.convert(model, layers=["3"], seed=1)
    assert list(alsh_layers(alone)) == ["3"]
    assert same_state(whole[3].state_dict(), alone[3].state_dict())
    assert not same_state(whole[3].state_dict(), alsh.convert(model, seed=2)[3].state_dict())


def test_a_budget_for_each_layer():
    converted = alsh.convert(network(), "l1", keep={"0": 0.25, "3": 0.5})
    converted(torch.randn(2, 3, 8, 8))
    assert [int(converted[i].active_mask[0].sum()) for i in (0, 3)] == [4, 10]


def test_one_selector_object_serves_every_layer():
    converted = alsh.convert(network(), alsh.selectors.Vote(keep=0.25))
    assert converted[0].selector is not converted[3].selector
    assert converted[3].selector.keep == 0.25


def test_unsupported_layers_are_named_and_left_dense():
    normed = nn.utils.parametrizations.weight_norm(nn.Conv2d(8, 8, 1))
    model = nn.Sequential(nn.Conv2d(3, 8, 1), nn.Conv2d(8, 8, 3, groups=8), normed)
    with pytest.warns(UserWarning, match=r"left dense: 1 \(grouped.*2 \(Parametrized"):
        assert list(alsh_layers(alsh.convert(model))) == ["0"]
    with pytest.raises(ValueError, match="cannot convert 1: grouped"):
        alsh.convert(model, layers=["1"])


def test_mistakes_are_named():
    with pytest.raises(ValueError, match="'2' is not a Conv2d; choose from 0, 3"):
        alsh.convert(network(), layers=["2"])
    with pytest.raises(ValueError, match="does not use calibration"):
        alsh.convert(network(), "vote", calibration=[torch.zeros(1, 3, 8, 8)])


def test_linear_keep_replaces_hidden_linears_only():
    converted = alsh.convert(network(), layers=[], linear_keep=0.25).eval()
    assert type(converted[7]) is alsh.LSHLinear and type(converted[9]) is nn.Linear
    x = torch.randn(3, 3, 8, 8)
    torch.testing.assert_close(alsh.optimize(converted, x)(x), converted(x))


def test_folding_keeps_the_output_and_the_names():
    model, x = network(), torch.randn(8, 3, 8, 8)
    model(3 * x + 1)
    folded = alsh.fold_batchnorm(model)
    assert type(folded[1]) is nn.Identity and type(model[1]) is nn.BatchNorm2d
    torch.testing.assert_close(folded(x), model.eval()(x))


def test_folding_leaves_a_convolution_that_is_used_twice():
    conv = nn.Conv2d(3, 3, 1)
    assert (
        type(alsh.fold_batchnorm(nn.Sequential(conv, nn.BatchNorm2d(3), conv))[1]) is nn.BatchNorm2d
    )
