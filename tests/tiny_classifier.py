"""A classifier and images for the tests of `accelerate`, `save` and `load`."""

import torch
from torch import nn
from torch.nn import functional as F


def network(stride=1, width=32):
    return nn.Sequential(
        *(nn.Conv2d(3, width, 3, stride, 1), nn.BatchNorm2d(width), nn.ReLU(), nn.MaxPool2d(2)),
        *(nn.Conv2d(width, 32, 3, padding=1), nn.ReLU(), nn.AdaptiveAvgPool2d(2), nn.Flatten()),
        nn.Linear(128, 6),
    ).eval()


def images(count):
    return F.interpolate(2 * torch.randn(count, 3, 2, 2), size=8, mode="bilinear")


@torch.no_grad()
def classifier():
    """Its classes are about equally common, so agreement is not had for nothing."""
    model = network()
    logits = model(images(500))
    model[-1].bias.sub_(logits.mean(0)).mul_(3 / logits.std(0))
    model[-1].weight.mul_(3 / logits.std(0)[:, None])
    return model
