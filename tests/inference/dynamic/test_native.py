import os
import random

import numpy as np
import pytest
import torch
from alsh.inference.static.ops import Window
from helpers import assert_near
from torch import nn

import alsh
from alsh._base import extension
from alsh.inference.dynamic.stage import Stage

# CI must never pass by skipping the kernel.
pytestmark = pytest.mark.skipif(
    not extension.native and not os.environ.get("CI"), reason="not built"
)


def random_stack(rng):
    layers, channels = [], rng.choice([1, 3, 17])
    for _ in range(2):
        filters = rng.choice([1, 7, 16, 33, 101])
        geometry = {"kernel_size": 3, "padding": rng.choice([0, 1, (2, 1)])}
        if rng.random() < 0.5:
            geometry = {
                "kernel_size": (rng.randint(1, 4), rng.randint(1, 5)),
                "stride": (rng.randint(1, 2), rng.randint(1, 2)),
                "dilation": (rng.randint(1, 2), rng.randint(1, 2)),
                "padding": (rng.randint(0, 3), rng.randint(1, 3)),
            }
        mode = rng.choice(["zeros", "zeros", "replicate"])
        layers.append(
            nn.Conv2d(channels, filters, bias=rng.random() < 0.8, padding_mode=mode, **geometry)
        )
        pools = [
            nn.MaxPool2d(2),
            nn.MaxPool2d(2, ceil_mode=True),
            nn.MaxPool2d((3, 2), (2, 1), 1),
            nn.MaxPool2d(2, 1, dilation=2),
            nn.Identity(),
        ]
        layers += [rng.choice([nn.ReLU(), nn.Identity()]), rng.choice(pools)]
        channels = filters
    return nn.Sequential(*layers)


@pytest.mark.quick_cases(8)
@pytest.mark.parametrize("seed", range(40))
def test_native_equals_torch_over_odd_sizes(form, seed):
    rng = random.Random(seed)
    model = random_stack(rng)

    def images(count):
        shape = (count, model[0].in_channels)
        return torch.randn(*shape, rng.randint(41, 60), rng.randint(45, 70)) + torch.randn(
            *shape, 1, 1
        )

    selector = [None, "random", "oracle", "calibrated", "vote", "thesis"][seed % 6]
    if selector:
        model = alsh.convert(
            model, selector, calibration=images(12) if selector == "calibrated" else None
        )
    native, reference = (
        alsh.optimize(model, images(1), backend) for backend in ("native", "torch")
    )
    for count, threads in ((1, 1), (1, 3), (3, 2)):
        x = images(count)
        expected = reference(x)
        torch.set_num_threads(threads)
        out = native(x)
        torch.set_num_threads(1)
        assert_near(out, expected)


@pytest.mark.parametrize(
    ("arguments", "side", "winograd"),
    [
        ((3, 64, 11, 4, 2), 224, False),
        ((64, 96, 5, 1, 2), 27, False),
        ((256, 128, 3, 1, 1), 14, True),
        ((16, 16, 3, 1, 1), 2, False),
    ],
)
def test_real_layer_shapes(form, arguments, side, winograd):
    conv, x = nn.Conv2d(*arguments), torch.randn(1, arguments[0], side, side)
    conv = alsh.convert(nn.Sequential(conv), "oracle", keep=0.75)
    fast = alsh.optimize(conv, x, "native", skip_zeros=False)
    assert [m.kernel.winograd for m in fast.modules() if isinstance(m, Stage)] == [winograd]
    assert_near(fast(x), conv(x), 1e-4)


def test_nan_is_not_hidden(form):
    model, x = (
        nn.Sequential(nn.Conv2d(3, 8, 3), nn.ReLU(), nn.MaxPool2d(2)),
        torch.randn(2, 3, 30, 30),
    )
    model = alsh.convert(model, "calibrated", calibration=x)
    x[0, 1, 9, 9] = torch.nan
    out = alsh.optimize(model, x, "native")(x)
    assert out[0].isnan().any() and out[1].isfinite().all()


def convolve(**changed):
    arguments = {
        "form": "portable",
        "threads": 1,
        "input": np.ones((2, 5, 5, 2), "f"),
        "channels": np.array([[0, 3]]),
        "all_channels": 4,
        "weights": np.ones((1, 6, 36), "f"),
        "bias": np.zeros(6, "f"),
        "filters": np.array([[1], [5]]),
        "output": np.zeros((2, 3, 3, 1), "f"),
        "window": Window((3, 3)).native,
        "winograd": False,
        "relu": False,
        "pool": False,
    } | changed
    extension.native.convolve(**arguments)
    return arguments["output"]


@pytest.mark.parametrize(
    "changed",
    [
        {"input": np.ones((2, 5, 5, 2))},
        {"input": np.ones((2, 5, 5, 4), "f")[..., ::2]},
        {"input": np.ones((2, 5, 5), "f")},
        {"input": "text"},
        {"channels": np.array([[0, 4]])},
        {"channels": np.array([[-1, 2]])},
        {"channels": np.array([[0, 1]], "i4")},
        {"channels": None},
        {"filters": np.array([[1], [6]])},
        {"filters": np.array([[1], [2], [3]])},
        {"weights": np.ones((1, 6, 35), "f")},
        {"bias": np.zeros(5, "f")},
        {"output": np.zeros((1, 3, 3, 1), "f")},
        {"output": np.frombuffer(bytes(72), "f").reshape(2, 3, 3, 1)},
        {"window": Window((3, 3), (0, 1)).native},
        {"window": (3, 3)},
        {"pool": True},
        {"threads": 0},
        {"form": "abacus"},
    ],
)
def test_every_argument_is_checked(changed):
    assert (convolve() == 18).all()
    with pytest.raises(ValueError, match=next(iter(changed))):
        convolve(**changed)


def test_other_types_are_refused_by_name():
    conv, x = nn.Conv2d(3, 4, 3), torch.randn(1, 3, 8, 8)
    with pytest.raises(ValueError, match="optimized for float32"):
        alsh.optimize(conv, x, "native")(x.double())
    with pytest.raises(ValueError, match="runs float32 on the CPU"):
        alsh.optimize(conv.double(), x.double(), "native")
