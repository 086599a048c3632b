"""Each kernel in each instruction-set form, on odd sizes, against a naive reference."""

import math
import random

import naive
import numpy as np
import pytest
import torch
from helpers import assert_near
from torch.nn import functional as F

from alsh._base import extension
from alsh.inference.static.kernels import Kernel, can_run, pack, ranked, unpack
from alsh.inference.static.region import Region
from alsh.nn.selectors.patch import PatchTables
from alsh.runtime import ops
from alsh.runtime.ops import Activation, Conv, Shape, Window
from alsh.runtime.steps import Direct
from alsh.runtime.views import View

pytestmark = pytest.mark.usefixtures("form")

ACTIVATIONS = [
    ops.IDENTITY,
    ops.RELU,
    Activation("clamp", 0, 6),
    Activation("leaky", 0.1),
    *map(Activation, ("sigmoid", "silu", "hardsigmoid", "hardswish", "gelu")),
]


def run(op, *inputs, kernel=None, threads=1):
    region = Region([op], op.inputs, [op.output])
    if kernel:
        region.use({op.output: pack(op, kernel)})
    torch.set_num_threads(threads)
    (out,) = region(*inputs)
    torch.set_num_threads(1)
    return out


def assert_unpacks(conv, kernel):
    weight, bias = unpack(conv, pack(conv, kernel))
    np.testing.assert_allclose(weight, conv.weight, 0, 2e-6 * (kernel.kind == "winograd"))
    np.testing.assert_array_equal(bias, conv.bias)


def last(x):
    return x.permute(0, 2, 3, 1).numpy()


def pair(rng, low, high):
    return rng.randint(low, high), rng.randint(low, high)


def random_layer(rng, kind):
    channels, filters, groups = rng.choice([1, 3, 16, 21, 70]), rng.choice([1, 7, 16, 50, 150]), 1
    window = Window(
        pair(rng, 1, 5), pair(rng, 1, 3), pair(rng, 1, 2), pair(rng, 0, 3), pair(rng, 0, 3)
    )
    if rng.random() < 0.4:
        size, stride = rng.choice([1, 3, 5, 7]), rng.randint(1, 2)
        window = Window((size, size), (stride, stride), (1, 1), *[(size // 2, size // 2)] * 2)
    kernel = Kernel(kind)
    if kind == "winograd":
        size, stride, tile = rng.choice(
            [
                (3, 1, 4),
                (3, 1, 6),
                (3, 1, 8),
                (4, 1, 8),
                (5, 1, 6),
                (5, 1, 8),
                (7, 2, 8),
                (11, 4, 6),
            ]
        )
        window = window._replace(size=(size, size), stride=(stride, stride), dilation=(1, 1))
        kernel = Kernel(kind, tile)
    elif kind in ("sparse", "paired"):
        window = window._replace(dilation=(window.dilation[0], 1))
        kernel = Kernel(kind, rng.choice([1, 5, 16, 48]), rng.choice([16, 48, 64, 128, 208]))
    elif kind == "depthwise":
        groups = filters = channels
    elif rng.random() < 0.4:
        groups = rng.choice([2, 3, 6])
        channels, filters = groups * rng.choice([1, 4, 8]), groups * rng.choice([2, 8, 24])
    if kind == "onednn":
        window = window._replace(after=window.before)
    weight = torch.randn(filters, channels // groups, *window.size)
    weight /= math.sqrt(weight[0].numel())
    conv = Conv(["x"], "y", "layer", weight, torch.randn(filters), window, groups)
    conv.activation = rng.choice([ops.RELU] * 6 + ACTIVATIONS)
    return conv, kernel


@pytest.mark.quick_cases(4)
@pytest.mark.parametrize("kind", ["direct", "sparse", "paired", "winograd", "depthwise", "onednn"])
def test_convolutions(kind):
    if kind == "onednn" and not torch.backends.mkldnn.is_available():
        pytest.skip("this PyTorch has no oneDNN")
    for seed in range(8 if kind == "onednn" else 40):
        rng = random.Random(seed)
        conv, kernel = random_layer(rng, kind)
        assert can_run(kernel, conv)
        assert_unpacks(conv, kernel)
        x = torch.randn(rng.randint(1, 3), conv.channels, *pair(rng, 17, 30))
        x = (x - rng.choice([-9, 0, 1])).relu() * x.roll(1).sign() / 3
        inputs = [x.contiguous(memory_format=torch.channels_last) if seed % 2 else x]
        size = conv.unpooled(Shape.of(x.shape))
        arrays = (last(x), conv.weight.numpy(), conv.bias.numpy())
        expected = naive.convolve(*arrays, conv.window, conv.groups, *size[1:3])
        if seed % 3 == 1:
            conv.inputs.append("other")
            inputs.append(torch.randn(size.size))
            expected += last(inputs[1])
        expected = naive.activate(expected, conv.activation)
        if seed % 3 == 2:
            overlapping = Window((3, 2), (2, 1), (1, 1), (1, 0), (1, 0), ceil_mode=True)
            conv.pool = rng.choice([Window((2, 2), (2, 2)), overlapping])
            expected = naive.max_pool(expected, conv.pool, *conv.pool.over(size)[1:3])
        alone, shared = (run(conv, *inputs, kernel=kernel, threads=n) for n in (1, 2 + seed % 2))
        np.testing.assert_allclose(last(alone), expected, atol=2e-4, rtol=1e-4, err_msg=str(seed))
        assert kind == "onednn" or torch.equal(alone, shared), seed


@pytest.mark.parametrize(
    ("channels", "filters", "size", "stride", "side"),
    [
        (3, 64, 7, 2, 224),
        (64, 192, 5, 1, 27),
        (96, 96, 3, 1, 56),
        (1024, 256, 1, 2, 14),
        (256, 128, 3, 1, 2),
    ],
)
def test_every_candidate_on_real_shapes(channels, filters, size, stride, side):
    x, padding = torch.randn(1, channels, side, side).relu(), (size // 2, size // 2)
    window = Window((size, size), (stride, stride), (1, 1), padding, padding)
    conv = Conv(
        ["x"],
        "y",
        "layer",
        torch.randn(filters, channels, size, size),
        torch.randn(filters),
        window,
    )
    expected = F.conv2d(x, conv.weight, conv.bias, stride, padding)
    for _, kernel in ranked(conv, Shape.of(x.shape), 0.5):
        assert_near(run(conv, x, kernel=kernel), expected, 1e-4)


@pytest.mark.parametrize("activation", ACTIVATIONS, ids=lambda a: a.curve)
def test_activations_over_their_whole_range(activation):
    x = torch.cat(
        [torch.linspace(-12, 12, 997), torch.tensor([-1e30, -200, -88, 88, 200, 1e30, math.nan])]
    )
    out = run(ops.Map(["x"], "y", activation=activation), x[None])[0]
    np.testing.assert_allclose(
        out, naive.activate(x.double().numpy(), activation), atol=5e-7, rtol=2e-6
    )


def test_pools():
    for seed in range(40):
        rng = random.Random(seed)
        x = torch.randn(2, rng.choice([1, 19, 70]), *pair(rng, 5, 14))
        size, stride, ceil, counts = pair(rng, 2, 4), pair(rng, 1, 3), seed % 2 == 0, seed % 3 == 0
        padding, threads = pair(rng, 0, 1), 1 + seed % 3
        window = Window(size, stride, (1, 1), padding, padding, ceil)
        out = run(ops.Pool(["x"], "y", "max_pool", window), x, threads=threads)
        assert torch.equal(out, F.max_pool2d(x, size, stride, padding, 1, ceil))
        out = run(ops.Pool(["x"], "y", "mean_pool", window, counts), x, threads=threads)
        assert_near(out, F.avg_pool2d(x, size, stride, padding, ceil, counts))
        sides = pair(rng, 1, 7)
        out = run(ops.AdaptiveMean(["x"], "y", sides), x, threads=threads)
        assert_near(out, F.adaptive_avg_pool2d(x, sides))


@pytest.mark.parametrize("channels", [1, 16, 37])
def test_arithmetic_and_copies(channels):
    x, y, gate = (
        torch.randn(3, channels, 5, 4),
        torch.randn(3, channels, 5, 4),
        torch.randn(1, channels, 1, 1),
    )
    scale, shift = torch.randn(2, channels, 1, 1)
    affine = ops.Map(["x"], "y", scale.flatten().numpy(), shift.flatten().numpy())
    assert_near(run(affine, x, threads=2), x * scale + shift)
    assert torch.equal(run(ops.Map(["a", "b"], "y"), x, y), x + y)
    assert torch.equal(run(ops.Map(["a", "b"], "y", multiplies=True), gate, x), gate * x)
    assert torch.equal(run(ops.Concat(["a", "b"], "y"), x, y), torch.cat([x, y], 1))
    assert torch.equal(
        run(ops.Flatten(["x"], "y"), x.contiguous(memory_format=torch.channels_last)), x.flatten(1)
    )
    index = torch.randint(-1, channels, (20,))
    picked = run(ops.Pick(["x"], "y", index.numpy(), channels), x, threads=3)
    assert torch.equal(picked, x[:, index] * (index >= 0)[:, None, None])


@pytest.mark.parametrize("value", [math.nan, math.inf])
def test_nan_and_infinity_are_never_skipped(value):
    x = torch.randn(1, 20, 9, 9).relu()
    conv = Conv(
        ["x"],
        "y",
        "layer",
        torch.randn(8, 20, 3, 3),
        torch.zeros(8),
        Window((3, 3)),
        activation=ops.RELU,
    )
    x[0, 5, 4, 4] = value
    for kernel in (Kernel("sparse", 16, 16), Kernel("paired", 16, 16), Kernel("direct")):
        out, expected = run(conv, x, kernel=kernel), F.conv2d(x, conv.weight).relu()
        torch.testing.assert_close(out, expected, equal_nan=True, atol=1e-4, rtol=1e-4)
    conv.weight[0, 0, 0, 0] = value  # zero times this is NaN, so no zero may be skipped
    assert [kernel.kind for _, kernel in ranked(conv, Shape.of(x.shape), 0.1)] == ["direct"]


def test_zero_skipping_takes_active_sets():
    for seed in range(25):
        rng = random.Random(seed)
        conv, kernel = random_layer(rng, "sparse")
        weight, bias, images = conv.weight.numpy(), conv.bias.numpy(), 3

        def some_of(total, rng=rng, images=images):
            count, rows = rng.randint(1, total), rng.choice([1, images])
            return np.array([sorted(rng.sample(range(total), count)) for _ in range(rows)])

        channels, filters = some_of(conv.channels), some_of(conv.filters)
        x = torch.randn(images, *pair(rng, 10, 20), channels.shape[1]).relu().numpy()
        size = conv.window.over(Shape(*x.shape))[1:3]
        out = np.empty((images, *size, filters.shape[1]), np.float32)
        rows = np.ascontiguousarray(weight.transpose(2, 3, 1, 0))
        torch.set_num_threads(1 + seed % 3)
        extension.call(
            "convolve_sparse",
            **{"input": x, "channels": channels, "filters": filters, "output": out, "relu": True},
            **{"weights": rows, "bias": bias, "window": conv.window.native},
            **{"panel": kernel.panel, "block": kernel.block},
        )
        for i in range(images):
            f, c = filters[i % len(filters)], channels[i % len(channels)]
            expected = naive.convolve(x[i : i + 1], weight[f][:, c], bias[f], conv.window, 1, *size)
            np.testing.assert_allclose(out[i], expected[0].clip(0), atol=1e-4, err_msg=str(seed))


def test_pairs_of_patch_and_filter():
    for seed in range(30):
        rng = random.Random(seed)
        conv, _ = random_layer(rng, "sparse")
        tables, buckets, shared = rng.choice([1, 8, 19]), rng.choice([2, 8]), rng.randint(1, 3)
        edges = torch.randn(tables, buckets - 1).sort().values
        scores = torch.randint(-999, 800, (tables, buckets, conv.filters), dtype=torch.int16)
        x = torch.randn(rng.randint(1, 3), conv.channels, *pair(rng, 10, 30)) / 3
        size = conv.unpooled(Shape.of(x.shape))
        keys = torch.randn(len(x), tables, -(-size.height // shared), -(-size.width // shared))
        keys[0, -1, 0, 0] = math.nan
        arrays = (last(x), conv.weight.numpy(), conv.bias.numpy())
        dense = naive.convolve(*arrays, conv.window, 1, *size[1:3])
        chosen = naive.chosen_pairs(last(keys), edges.numpy(), scores.numpy(), shared, *size[1:3])
        hashed = ops.PatchConv(**vars(conv), tables=PatchTables(edges, scores, shared))
        hashed.inputs = ["x", "keys"]
        assert_unpacks(hashed, Kernel("patch"))
        alone, both = (run(hashed, x, keys, threads=n) for n in (1, 2 + seed % 2))
        expected = naive.activate(dense * chosen, conv.activation)
        np.testing.assert_allclose(last(alone), expected, atol=1e-4, err_msg=str(seed))
        assert torch.equal(alone, both)
        assert (last(hashed.tables.choose(keys, *size[1:3])) == chosen).all()


def view(buffer, side=4, channels=16):
    return View.new(Shape(1, side, side, channels), buffer)


@pytest.mark.parametrize(
    ("changed", "named"),
    [
        ({"kind": "abacus"}, "kind"),
        ({"weights": np.ones(255, "f")}, "weights"),
        ({"bias": np.ones(16)}, "bias"),
        ({"panel": 10}, "panel"),
        ({"groups": 3}, "groups"),
        ({"output": view(1, 5)}, "output"),
        ({"other": view(0, 3)}, "other"),
        ({"input": view(0)._replace(offset=-1)}, "input"),
        ({"input": view(0)._replace(offset=1)}, "buffers"),
        ({"input": view(2)}, "buffers"),
        ({"window": Window(before=(1, 1))}, "window"),
        ({"pool": Window((2, 2), (2, 2))}, "pool"),
        ({"kind": "sparse", "block": 0}, "block"),
        ({"kind": "patch", "block": 16}, "block"),
        ({"kind": "patch", "block": 32, "shared": 1}, "keys"),
        ({"kind": "winograd", "tile": 5}, "tile"),
        ({"kind": "copy", "index": np.arange(1, 17), "pad_top": 0, "pad_left": 0}, "index"),
        ({"kind": "depthwise", "other": view(0)}, "other"),
        ({"panel": None}, "panel is missing"),
        ({"activation": Activation("zigzag")}, "curve"),
    ],
)
def test_every_step_is_checked(changed, named):
    def result(step):
        buffers = [np.ones(256, "f"), np.zeros(256, "f")]
        extension.call("run", program=extension.native.compile(steps=[step]), buffers=buffers)
        return buffers[1]

    arrays = {"weights": np.ones(256, "f"), "bias": np.ones(16, "f")}
    step = Direct(input=view(0), output=view(1), window=Window(), panel=16, **arrays).native
    assert (result(step) == 17).all()
    with pytest.raises(ValueError, match=named):
        result(step | {name: getattr(value, "native", value) for name, value in changed.items()})
