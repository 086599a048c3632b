import pytest
import torch
from helpers import assert_near
from torch import nn

import alsh


def spread_out(model):
    for conv in model.modules():
        if isinstance(conv, nn.Conv2d):
            conv.weight.data *= torch.logspace(-1.5, 0.5, conv.out_channels)[:, None, None, None]
    return model.eval()


def norms(conv):
    return conv.weight.detach().flatten(1).norm(dim=1)


def chain(activation=nn.ReLU):
    torch.manual_seed(0)
    layers = [nn.Conv2d(3, 8, 3), activation(), nn.MaxPool2d(2), nn.Conv2d(8, 6, 3), nn.ReLU()]
    return spread_out(nn.Sequential(*layers, nn.Flatten(), nn.Linear(6 * 9, 5)))


def test_the_norms_become_equal_and_the_outputs_stay():
    model, x = chain(), torch.randn(4, 3, 12, 12)
    before = norms(model[0])
    equalized = alsh.equalize_norms(model, x[:1])
    assert_near(equalized(x), model(x))
    assert torch.allclose(norms(equalized[0]), before.log().mean().exp())
    assert torch.allclose(norms(equalized[3]), norms(equalized[3])[0])
    assert torch.equal(norms(model[0]), before)


@pytest.mark.parametrize("activation", [nn.Tanh, nn.SiLU, nn.Sigmoid])
def test_a_scale_that_would_change_the_outputs_is_left_out_and_named(activation):
    model, x = chain(activation), torch.randn(4, 3, 12, 12)
    with pytest.warns(UserWarning, match=r"not equalized: 0 \("):
        equalized = alsh.equalize_norms(model, x[:1])
    assert torch.equal(equalized[0].weight, model[0].weight)
    assert torch.allclose(norms(equalized[3]), norms(equalized[3])[0])
    assert_near(equalized(x), model(x))


def test_a_blank_filter_and_the_output_layer_stay():
    model, x = chain()[:4], torch.randn(2, 3, 12, 12)
    model[0].weight.data[2] = 0
    with pytest.warns(UserWarning, match="not equalized: 3"):
        equalized = alsh.equalize_norms(model, x)
    assert norms(equalized[0])[2] == 0
    assert_near(equalized(x), model(x))
