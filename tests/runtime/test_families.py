"""The networks that people have run whole, with no PyTorch."""

import pytest
import torch
import torchvision
from helpers import assert_near
from shipped import saved
from torch import nn

import alsh
import alsh.runtime
from alsh._base import extension
from alsh.acceleration.architecture import folded_copy

pytestmark = pytest.mark.skipif(not extension.native, reason="needs the native kernels")

TORCHVISION = (
    "resnet18 alexnet squeezenet1_1 regnet_y_400mf mobilenet_v2 mobilenet_v3_small efficientnet_b0"
)
TIMM = "resnet18 regnety_002 mobilenetv2_050 tf_mobilenetv3_small_075 tf_efficientnet_lite0 efficientnet_b0"


def narrow_vgg():
    features = torchvision.models.vgg.make_layers([8, "M", 16, "M"], batch_norm=True)
    model = torchvision.models.VGG(nn.Identity(), init_weights=False)
    model.features, model.classifier[0], model.classifier[3] = (
        features,
        nn.Linear(784, 9),
        nn.Linear(9, 4096),
    )
    return model


def made(name):
    package, _, name = name.partition("/")
    if package == "torchvision":
        return torchvision.models.get_model(name)
    if package == "timm":
        return pytest.importorskip("timm").create_model(name)
    if name == "resnet":
        transformers = pytest.importorskip("transformers")
        config = transformers.ResNetConfig(depths=[1, 2], hidden_sizes=[16, 32])
        return transformers.ResNetForImageClassification(config)
    if name.startswith("timm"):
        models = pytest.importorskip("timm").models
        vgg = name == "timm-vgg"
        return (
            models.VGG([8, "M", 8, "M", 8, "M"], mlp_ratio=0.005)
            if vgg
            else models.DenseNet(8, (2, 2))
        )
    return narrow_vgg() if name == "vgg" else torchvision.models.DenseNet(8, (2, 2))


@pytest.mark.slow
@pytest.mark.parametrize(
    "name",
    [
        *(f"torchvision/{name}" for name in TORCHVISION.split()),
        *(f"timm/{name}" for name in TIMM.split()),
        *(f"small/{name}" for name in ("resnet", "vgg", "densenet", "timm-vgg", "timm-densenet")),
    ],
)
@torch.no_grad()
def test_it_runs_whole_at_other_sizes_too(name):
    model = made(name).train()
    for layer in model.modules():
        if isinstance(layer, nn.BatchNorm2d):
            layer.momentum = 1
            layer.weight.uniform_(0.5, 1)
    model(torch.randn(8, 3, 64, 64))  # gives the norms statistics that keep the signal alive
    content = saved(alsh.optimize(model.eval(), torch.randn(1, 3, 64, 64)))
    runtime = alsh.runtime.load(content)
    for x in (
        torch.randn(2, 3, 64, 64),
        torch.randn(1, 3, *((40, 75) if "vgg" in name else (67, 90))),
    ):
        ours, theirs = runtime(x.numpy()), model(x)
        if name == "small/resnet":
            ours, theirs = ours.logits, theirs.logits
        assert_near(torch.from_numpy(ours), theirs, 1e-3)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:not folded")
@torch.no_grad()
def test_same_padding_follows_the_input_and_opens_folded_or_not():
    layers = pytest.importorskip("timm.layers")
    model = nn.Sequential(
        *(
            layers.Conv2dSame(3, 8, 3, 2),
            nn.BatchNorm2d(8),
            layers.Conv2dSame(8, 8, (5, 2), 3, groups=8),
        ),
        *(nn.AdaptiveAvgPool2d(2), nn.Flatten(), layers.Linear(32, 4)),
    ).eval()
    model[1].running_mean.normal_()
    example = torch.randn(1, 3, 16, 16)
    sources = (model, alsh.fold_batchnorm(model), folded_copy(model, example))
    assert [type(own[1]) for own in sources] == [nn.BatchNorm2d, nn.BatchNorm2d, nn.Identity]
    for source in sources:
        fast = alsh.load(saved(alsh.optimize(source, example)), model)
        assert list(fast.kernels) == ["0", "2", "5"]
        for x in (torch.randn(1, 3, side, side + 3) for side in range(1, 20, 3)):
            assert_near(fast(x), model(x), 1e-5)
    assert_near(torch.export.export(fast, (x,)).module()(x), model(x), 1e-5)
