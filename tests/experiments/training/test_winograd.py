import copy
import random
from functools import partial
from types import SimpleNamespace

import pytest
import torch
from torch import nn
from torch.nn import functional as F

import alsh
from alsh._base import extension
from alsh.experiments.benchmark.timing import threads
from alsh.experiments.config.loading import load_config
from alsh.experiments.training import winograd
from alsh.experiments.training.frozen_stem import RunningStem
from alsh.experiments.training.pipeline import TrainingJob
from alsh.experiments.training.sharing import SharingActiveSets
from alsh.experiments.training.winograd import (
    Layer,
    WinogradConvolutions,
    fused_layer,
    winograd_conv2d,
)

needs_native = pytest.mark.skipif(extension.native is None, reason="needs the kernels")


def with_gradients(convolve, *tensors):
    leaves = [tensor.clone().requires_grad_() for tensor in tensors]
    y = convolve(*leaves)
    direction = torch.randn(y.shape, generator=torch.Generator().manual_seed(0)).to(y.dtype)
    return y.detach(), *torch.autograd.grad(y, leaves, direction)


def assert_same_gradients(ours, theirs, *tensors):
    actual = with_gradients(ours, *tensors)
    expected = with_gradients(theirs, *(t.double() for t in tensors))
    for a, b in zip(actual, expected, strict=True):
        assert a.shape == b.shape
        assert (a - b).norm() <= 2e-4 * b.norm()


@pytest.mark.parametrize(
    ("side", "size"), [(3, 2), (3, 3), (3, 8), (3, 13), (3, 18), (3, 29), (5, 4), (5, 8), (5, 27)]
)
@pytest.mark.parametrize("form", extension.FORMS)
def test_outputs_and_gradients_are_pytorchs(side, size, form, monkeypatch):
    monkeypatch.setenv("ALSH_NATIVE_FORM", form)
    monkeypatch.setattr(winograd, "_TILES_AT_ONCE", 8)  # so that batches split, and unevenly
    torch.manual_seed(size)
    tensors = torch.randn(5, 19, size, size), torch.randn(7, 19, side, side), torch.randn(7)
    assert_same_gradients(winograd_conv2d, partial(F.conv2d, padding=side // 2), *tensors)


@pytest.mark.parametrize("form", extension.FORMS)
@pytest.mark.parametrize("seed", range(24))
def test_a_fused_layer_is_pytorchs_on_some_filters_and_channels(seed, form, monkeypatch):
    monkeypatch.setenv("ALSH_NATIVE_FORM", form)
    monkeypatch.setattr(winograd, "_TILES_AT_ONCE", 70)
    torch.manual_seed(seed)
    choose = random.Random(seed).choice
    side, size = choose([1, 3, 3, 5]), choose([3, 4, 7, 10])
    kept = torch.randperm(90)[: choose([1, 17, 64, 83])].sort().values
    present = torch.randperm(140)[: choose([1, 30, 65, 131])].sort().values
    pool, rectifies = choose([(1, 1), (2, 2), (3, 2), (2, 3)]), choose([True, True, False])
    layer = Layer(1, side // 2, kept, present, pool, rectifies)
    x, weight = torch.randn(3, len(present), size, size), torch.randn(90, 140, side, side)

    def plain(x, weight, bias):
        y = F.conv2d(x, weight[kept][:, present], bias[kept], padding=side // 2)
        return F.max_pool2d(y.relu() if rectifies else y, *pool)

    assert_same_gradients(partial(fused_layer, layer=layer), plain, x, weight, torch.randn(90))


@pytest.mark.parametrize("form", extension.FORMS)
@pytest.mark.parametrize(
    ("channels", "side", "stride", "padding"),
    [(3, 11, 4, 2), (3, 3, 1, 1), (1, 3, 1, 0), (4, 4, 2, 3)],
)
def test_a_first_layer_unfolds_its_patches(channels, side, stride, padding, form, monkeypatch):
    monkeypatch.setenv("ALSH_NATIVE_FORM", form)
    torch.manual_seed(0)
    x, layer = torch.randn(3, channels, 21, 21), Layer(stride, padding, None, None, (3, 2), True)
    assert_same_gradients(
        lambda weight, bias: fused_layer(x, weight, bias, layer),
        lambda *args: F.max_pool2d(F.conv2d(x.double(), *args, stride, padding).relu(), 3, 2),
        torch.randn(70, channels, side, side),
        torch.randn(70),
    )


@needs_native
def test_no_sum_depends_on_the_threads_and_nan_shows():
    torch.manual_seed(0)
    tensors = torch.randn(5, 70, 8, 8), torch.randn(130, 70, 3, 3), torch.randn(130)
    convolve = partial(fused_layer, layer=Layer(padding=1, pool=(2, 2), rectifies=True))
    results = []
    for count in (1, 3):
        with threads(count):
            results.append(with_gradients(convolve, *tensors))
    assert all(map(torch.equal, *results))
    tensors[0][1, 2, 3, 3] = torch.nan
    assert convolve(*tensors).isnan().flatten(1).any(1).tolist() == [False, True] + [False] * 3
    tensors[0][1, 2, 3, 3] = 0  # and it stays in no buffer
    assert all(t.isfinite().all() for t in with_gradients(convolve, *tensors))


@needs_native
@pytest.mark.parametrize(
    ("changes", "shape", "taken"),
    [
        ({}, (2, 96, 6, 6), True),
        ({"bias": False, "kernel_size": 5, "padding": 2}, (2, 96, 6, 6), True),
        ({"out_channels": 4}, (2, 96, 6, 6), True),
        ({"kernel_size": 1, "padding": 0}, (2, 96, 6, 6), True),
        ({}, (2, 96, 1, 1), True),
        ({"stride": 2}, (2, 96, 6, 6), False),
        ({"dilation": 2}, (2, 96, 6, 6), False),
        ({"groups": 2}, (2, 96, 6, 6), False),
        ({"padding": 0}, (2, 96, 6, 6), False),
        ({"padding_mode": "reflect"}, (2, 96, 6, 6), False),
        ({"kernel_size": (3, 5)}, (2, 96, 6, 6), False),
        ({}, (2, 96, 6, 7), False),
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


@pytest.mark.parametrize("selector", [None, "thesis", "oracle", "random"])
@pytest.mark.parametrize("activation", [nn.ReLU, nn.Sigmoid])
def test_a_whole_model_has_pytorchs_gradients_on_our_kernels(selector, activation):
    torch.manual_seed(0)
    features = [nn.Conv2d(3, 20, 3, padding=1), nn.ReLU(), nn.MaxPool2d(2)]
    features += [nn.Conv2d(20, 70, 5, padding=2), activation(), nn.MaxPool2d(3, 2)]
    features += [nn.Conv2d(70, 24, 3, padding=1), nn.ReLU(), nn.Conv2d(24, 9, 3, 2), nn.ReLU()]
    model = nn.Sequential(nn.Sequential(*features), nn.Flatten(), nn.Linear(9, 5))
    if selector:
        model = alsh.convert(model, selector, layers=["0.3", "0.6"])
    x = torch.randn(4, 3, 16, 16)
    ours, theirs = (
        torch.autograd.grad(network(x).square().sum(), list(model.parameters()))
        for network in (SharingActiveSets(model, fused=True), model)
    )
    for actual, expected in zip(ours, theirs, strict=True):
        assert expected.any() and (actual - expected).norm() < 1e-3 * expected.norm()


@pytest.mark.parametrize(("side", "stride"), [(11, 4), (7, 3), (5, 2), (4, 4), ((11, 7), 4)])
def test_a_frozen_first_block_gives_pytorchs_outputs(side, stride):
    torch.manual_seed(0)
    block = nn.Sequential(nn.Conv2d(3, 20, side, stride, 2), nn.ReLU(), nn.MaxPool2d(3, 2))
    x, labels = torch.randn(3, 3, 64, 64), torch.arange(3)
    images = SimpleNamespace(batches=lambda _: iter([(x[:1],)]), take=lambda *_: (x, labels))
    model, cpu = nn.Sequential(block, nn.Conv2d(20, 4, 3)), torch.device("cpu")
    outputs, _ = RunningStem(model, SimpleNamespace(train=images), cpu).take(labels.numpy(), cpu)
    torch.testing.assert_close(outputs, block(x), atol=1e-3, rtol=0)


@pytest.mark.parametrize(("name", "kind"), [("sgd", torch.optim.SGD), ("adam", torch.optim.AdamW)])
def test_the_optimiser_takes_pytorchs_steps_on_channels_last_weights(name, kind):
    torch.manual_seed(0)
    theirs = nn.Conv2d(5, 4, 3)
    ours = copy.deepcopy(theirs).to(memory_format=torch.channels_last)
    recipe, x = recipe_with(f"retrain.optimizer={name}"), torch.randn(2, 5, 4, 4)
    momentum = {"momentum": recipe.momentum} if name == "sgd" else {}
    plain = kind(theirs.parameters(), recipe.lr, weight_decay=recipe.weight_decay, **momentum)
    for model, optimizer in ((ours, recipe.make_optimizer(ours)), (theirs, plain)):
        for _ in range(3):
            optimizer.zero_grad()
            model(x).square().sum().backward()
            optimizer.step()
    torch.testing.assert_close(ours.weight, theirs.weight)
    assert ours.weight.is_contiguous(memory_format=torch.channels_last)


def recipe_with(override):
    return TrainingJob(load_config([override])).retrain_recipe


@needs_native
@pytest.mark.parametrize(
    ("precision", "has_bf16", "dtype", "pytorchs"),
    [
        ("auto", False, torch.float32, False),
        ("auto", True, torch.float32, False),
        ("bf16", False, torch.bfloat16, True),
        ("fp32", False, torch.float32, True),
        ("fp32", True, torch.float32, True),
    ],
)
def test_only_auto_trains_on_our_kernels(precision, has_bf16, dtype, pytorchs, monkeypatch):
    for check in ("_is_amx_tile_supported", "_is_avx512_bf16_supported"):
        monkeypatch.setattr(torch.cpu, check, lambda: has_bf16)
    recipe, cpu = recipe_with(f"retrain.precision={precision}"), torch.device("cpu")
    conv, x = nn.Conv2d(8, 8, 3, padding=1), torch.ones(2, 8, 6, 6)
    with recipe.arithmetic(cpu):
        y = conv(x)
    for output in (y, recipe.network(conv, cpu)(x)):
        assert (output.dtype, "Convolution" in output.grad_fn.name()) == (dtype, pytorchs)
