import pytest
import torch
from torch import nn
from torch.nn import functional as F

from alsh import _extension
from alsh.experiments.config.loading import load_config
from alsh.experiments.training import winograd
from alsh.experiments.training.pipeline import TrainingJob
from alsh.experiments.training.winograd import WinogradConvolutions, winograd_conv2d


def with_gradients(convolve, *tensors):
    leaves = [tensor.clone().requires_grad_() for tensor in tensors]
    y = convolve(*leaves)
    direction = torch.randn(y.shape, generator=torch.Generator().manual_seed(0)).to(y.dtype)
    return y.detach(), *torch.autograd.grad(y, leaves, direction)


@pytest.mark.parametrize(
    ("side", "size"), [(3, 2), (3, 3), (3, 8), (3, 13), (3, 18), (3, 29), (5, 4), (5, 8), (5, 27)]
)
@pytest.mark.parametrize("form", _extension.FORMS)
def test_outputs_and_gradients_are_pytorchs(side, size, form, monkeypatch):
    monkeypatch.setenv("ALSH_NATIVE_FORM", form)
    monkeypatch.setattr(winograd, "_TILES_AT_ONCE", 8)  # so that batches split, and unevenly
    torch.manual_seed(size)
    tensors = torch.randn(5, 19, size, size), torch.randn(7, 19, side, side), torch.randn(7)
    expected = with_gradients(
        lambda *args: F.conv2d(*args, padding=side // 2), *(t.double() for t in tensors)
    )
    actual = with_gradients(winograd_conv2d, *tensors)
    for ours, theirs in zip(actual, expected, strict=True):
        assert ours.shape == theirs.shape
        assert (ours - theirs).norm() < 2e-4 * theirs.norm()


@pytest.mark.parametrize(
    ("changes", "shape", "taken"),
    [
        ({}, (2, 96, 6, 6), True),
        ({"bias": False, "kernel_size": 5, "padding": 2}, (2, 96, 6, 6), True),
        ({"out_channels": 4}, (2, 96, 6, 6), False),
        ({"stride": 2}, (2, 96, 6, 6), False),
        ({"dilation": 2}, (2, 96, 6, 6), False),
        ({"groups": 2}, (2, 96, 6, 6), False),
        ({"padding": 0}, (2, 96, 6, 6), False),
        ({"padding_mode": "reflect"}, (2, 96, 6, 6), False),
        ({"kernel_size": (3, 5)}, (2, 96, 6, 6), False),
        ({}, (2, 96, 6, 7), False),
        ({}, (2, 96, 1, 1), False),
        ({}, (96, 6, 6), False),
    ],
)
def test_the_context_takes_only_the_convolutions_that_it_can(changes, shape, taken):
    torch.manual_seed(0)
    layer = nn.Conv2d(96, **{"out_channels": 96, "kernel_size": 3, "padding": 1} | changes)
    x = torch.randn(shape)
    with WinogradConvolutions():
        y = layer(x)
    torch.testing.assert_close(y, layer(x), atol=1e-3, rtol=0)
    assert ("Convolution" not in y.grad_fn.name() and y.ndim == 4) == taken


@pytest.mark.parametrize(
    ("precision", "has_bf16", "dtype", "pytorchs"),
    [
        ("auto", False, torch.float32, False),
        ("auto", True, torch.bfloat16, True),
        ("fp32", False, torch.float32, True),
        ("fp32", True, torch.float32, True),
    ],
)
def test_only_auto_without_bf16_trains_by_winograd(
    precision, has_bf16, dtype, pytorchs, monkeypatch
):
    monkeypatch.setattr(torch.cpu, "_is_avx512_bf16_supported", lambda: has_bf16)
    recipe = TrainingJob(load_config([f"retrain.precision={precision}"])).retrain_recipe
    with recipe.arithmetic(torch.device("cpu")):
        y = nn.Conv2d(96, 96, 3, padding=1)(torch.ones(2, 96, 6, 6))
    assert (y.dtype, "Convolution" in y.grad_fn.name()) == (dtype, pytorchs)
