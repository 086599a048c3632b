"""A small model with every kind of operation and kernel, and files of it."""

import io

import torch
from helpers import ROOT
from torch import nn
from torch.nn import functional as F

import alsh
from alsh.acceleration.precision import round_layers
from alsh.inference.optimize import Blueprint
from alsh.inference.static.kernels import Kernel
from alsh.runtime import container

SAMPLE = ROOT / "tests/fixtures/accelerated-v4"
_FLOATS = {"inner": "sparse 16x8", "outer": "winograd 4", "left": "paired 16x8"}
_INTEGERS = {"stem": Kernel("int16", 6), "right": Kernel("int8", 4), "mix": Kernel("int8", 2)}
_INTEGERS |= dict.fromkeys(("wide", "again", "back"), Kernel("int8", 8))  # with a sum in 16 bits
_INTEGERS["each"] = Kernel("int8 depthwise")


class EveryOperation(nn.Module):
    def __init__(self):
        super().__init__()
        self.stem, self.norm = nn.Conv2d(3, 8, 3, padding=1), nn.BatchNorm2d(16)
        self.inner, self.outer = nn.Conv2d(8, 6, 1), nn.Conv2d(6, 8, 3, padding=1)
        self.left, self.right = nn.Conv2d(8, 7, 1), nn.Conv2d(8, 9, 3, padding=1)
        self.mix, self.each = nn.Conv2d(16, 8, 1), nn.Conv2d(8, 8, 3, 2, 1, groups=8)
        self.gate, self.halves = nn.Conv2d(8, 8, 1), nn.Conv2d(8, 8, 1, groups=2)
        self.wide, self.again, self.back = (nn.Conv2d(*n, 1) for n in ((8, 32), (32, 32), (32, 8)))
        self.hashed, self.head = nn.Conv2d(8, 8, 1), nn.Linear(8, 5)

    def forward(self, x):
        x = F.max_pool2d(F.relu(self.stem(x)), 2)
        x = F.relu(x + self.outer(F.relu(self.inner(x))))
        x = F.leaky_relu(self.norm(torch.cat([self.left(x), self.right(x)], 1)))
        x = F.hardswish(self.each(F.relu6(self.mix(x))))
        x = self.wide(x)
        x = self.back(x + self.again(x))
        x = x * torch.sigmoid(self.gate(F.adaptive_avg_pool2d(x, 1)))
        x = torch.channel_shuffle(self.halves(F.avg_pool2d(x, 3, 1, 1)), 2)
        return self.head(F.relu(self.hashed(x)).mean((2, 3)))


@torch.no_grad()
def every_kernel(hashing=True):
    """It takes images of values from 0 to 1."""
    torch.manual_seed(0)
    model, x = EveryOperation().eval(), torch.rand(16, 3, 24, 24)
    for layer in model.children():
        layer.weight.mul_(2.5)
    model = alsh.convert(model, "l1", keep=0.7, layers=["inner"])
    if hashing:
        model = alsh.convert(model, "patch", keep=1.0, tables=3, layers=["hashed"], calibration=x)
    blueprint = Blueprint(model, x[:1], kernels=_FLOATS)
    found = round_layers(blueprint.build(), model, list(_INTEGERS.items()), [x, x.round()])
    return blueprint.build({name: rounding for (name, _), rounding in found.items()})


def saved(fast, **settings):
    alsh.save(fast, stream := io.BytesIO(), **settings)
    return io.BytesIO(stream.getvalue())


def opened(content):
    return container.read(container.content_of(io.BytesIO(content), False), "the file")
