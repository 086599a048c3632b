"""The integer kernels, in every form that this CPU has, against sums in NumPy and PyTorch's doubles."""

import copy
import itertools
import pickle
import platform
import random
import warnings
from dataclasses import replace

import numpy as np
import pytest
import torch
from helpers import assert_near
from torch import nn
from torch.nn import functional as F

import alsh
from alsh._base import extension
from alsh._base.ambient import uses_onednn
from alsh.acceleration.precision import round_layers
from alsh.inference.integers import use_roundings
from alsh.inference.optimize import Blueprint
from alsh.inference.static import onednn_int8
from alsh.inference.static.kernels import Kernel, pack_rounded, repack, unpack
from alsh.inference.static.kernels.int8 import DEPTHWISE, lane_loads, lanes_of
from alsh.inference.static.region import Region
from alsh.inference.static.roundings import ByteScale, Int8Rounding, Int16Rounding
from alsh.runtime import byte_copies, integer_forms, ops, planning, steps
from alsh.runtime.ops import Activation, Conv, Shape, Window
from alsh.runtime.watching import RangeWarning, unwatched

pytestmark = pytest.mark.skipif(not extension.native, reason="needs the native kernels")

PAIRS = [(form, next(iter(integer_forms.FORMS), "")) for form in extension.FORMS]
PAIRS += [(next(iter(extension.FORMS)), form) for form in list(integer_forms.FORMS)[1:]]
TILES = [(3, 1, 4), (3, 1, 6), (3, 1, 8), (4, 1, 8), (5, 1, 6), (5, 1, 8), (7, 2, 8), (11, 4, 6)]


@pytest.fixture(params=PAIRS, ids="+".join)
def forms(request, monkeypatch):
    monkeypatch.setenv("ALSH_NATIVE_FORM", request.param[0])
    monkeypatch.setenv("ALSH_INTEGER_FORM", request.param[1])
    assert integer_forms.integer_form() == request.param[1]


def run(op, rounding, *inputs, threads=1):
    region = Region([op], op.inputs, [op.output])
    region.use({op.output: pack_rounded(op, rounding)})
    torch.set_num_threads(threads)
    with unwatched():
        (out,) = region(*inputs)
    torch.set_num_threads(1)
    return out


def convolved(x, weight, window, groups=1):
    (top, left), (bottom, right) = window.before, window.after
    padded = F.pad(x.double(), (left, right, top, bottom))
    return F.conv2d(padded, weight.double(), None, window.stride, 0, window.dilation, groups)


def at_the_bound(op, kernel):
    """Weights that use a 16-bit sum's whole budget. Two filters have one sign throughout."""
    weight = torch.randn(op.weight.shape)
    weight[0], weight[-1] = 1, -1
    loads = lane_loads(weight, lanes_of(kernel, op)).view(-1, 1, 1, 1)
    return (weight * 128 / loads).trunc().clamp(max=127).to(torch.int8)


def random_int8_layer(rng, kernel):
    def pair(low, high):
        return rng.randint(low, high), rng.randint(low, high)

    channels = rng.choice([4, 20] if "onednn" in kernel.kind else [1, 3, 8, 16, 21, 64])
    window = Window(pair(1, 4), pair(1, 3), pair(1, 2), pair(0, 3), pair(0, 3))
    weight = torch.zeros(rng.choice([2, 7, 16, 50, 150]), channels, *window.size)
    op = Conv(["x"], "y", "layer", weight, torch.zeros(len(weight)), window)
    scale = ByteScale(
        np.float32(2) ** np.resize(np.float32([0, 1, 2]), channels), rng.choice([0, 77])
    )
    ones = torch.ones(len(weight))
    return op, Int8Rounding(kernel, scale, at_the_bound(op, kernel), ones, 0 * ones)


def whole_input(rounding, x):
    scales, zero = torch.from_numpy(rounding.input.scales).view(-1, 1, 1), rounding.input.zero
    return (x * scales + zero).nan_to_num(0).round().clamp(0, 255) - zero


@pytest.mark.quick_cases(4)
@pytest.mark.parametrize("name", ["int8 2", "int8 4", "int8 8", "onednn int8"])
def test_int8_sums_are_exact_on_any_input(forms, name):
    if "onednn" in name and not (uses_onednn() and platform.machine() == "x86_64"):
        pytest.skip("this PyTorch has no oneDNN for bytes")
    assert "onednn" not in name or onednn_int8.gives_exact_sums()
    rng = random.Random(name)
    for trial in range(14):
        op, rounding = random_int8_layer(rng, Kernel.named(name))
        x = torch.randint(-400, 1200, (2, op.channels, rng.randint(7, 19), rng.randint(7, 19))) / 4
        x[0, :, :5], x[1, :, 0, :3] = 1e30, torch.tensor([torch.nan, torch.inf, -torch.inf])
        x = x.contiguous(memory_format=torch.channels_last) if trial % 2 else x
        wanted = convolved(whole_input(rounding, x), rounding.weight, op.window)
        assert torch.equal(run(op, rounding, x, threads=1 + trial % 3).double(), wanted)


def test_int8_scales_adds_activates_and_pools(forms):
    rng = random.Random(0)
    for activation, then in itertools.product((ops.RELU, Activation("silu")), ("add", "pool")):
        op, rounding = random_int8_layer(rng, Kernel("int8", 4))
        rounding = replace(
            rounding, steps=torch.rand(op.filters) / 1e4, bias=torch.randn(op.filters)
        )
        inputs = [torch.randint(0, 60, (2, op.channels, 21, 24)).float()]
        wanted = convolved(whole_input(rounding, inputs[0]), rounding.weight, op.window).float()
        wanted = wanted * rounding.steps.view(-1, 1, 1) + rounding.bias.view(-1, 1, 1)
        op.activation, bend = activation, F.relu if activation == ops.RELU else F.silu
        if then == "add":
            op.inputs, inputs = ["x", "z"], [*inputs, torch.randn(wanted.shape)]
            wanted = bend(wanted + inputs[1])
        else:
            op.pool = Window((3, 3), (2, 2), (1, 1), (1, 1), (1, 1))
            wanted = F.max_pool2d(bend(wanted), 3, 2, 1)
        assert_near(run(op, rounding, *inputs, threads=2), wanted, 1e-5)


def test_integer_weights_unpack_to_the_floats_that_they_stand_for():
    rng = random.Random(0)
    for name in ("int8 2", "onednn int8") * 4:
        op, rounding = random_int8_layer(rng, Kernel.named(name))
        steps, bias = torch.rand(2, op.filters) / 100
        packed = pack_rounded(op, rounding := replace(rounding, steps=steps, bias=bias))
        for own in (packed, repack(op, packed, Kernel("int8", 2))):
            weight, unpacked_bias = unpack(op, own)
            np.testing.assert_allclose(weight, rounding.float_weight(), 1e-6)
            np.testing.assert_allclose(unpacked_bias, bias, atol=2e-7 * abs(packed.bias).max())
        assert np.array_equal(repack(op, own, packed.kernel).bias, packed.bias)
    for size, stride, tile in TILES:
        weight, window = torch.randn(21, 5, size, size), Window((size, size), (stride, stride))
        op = Conv(["x"], "y", "layer", weight, torch.randn(21), window)
        unpacked, _ = unpack(op, pack_rounded(op, Int16Rounding(Kernel("int16", tile), -1, 1)))
        assert_near(torch.tensor(unpacked), weight, 3e-4)


def test_int8_pools_its_sums_in_any_window(forms):
    rng = random.Random(1)
    for trial in range(12):
        op, rounding = random_int8_layer(rng, Kernel("int8", 4))
        size, stride = (
            (rng.randint(2, 5), rng.randint(2, 4)),
            (rng.randint(1, 3), rng.randint(1, 3)),
        )
        pad = tuple(rng.randint(0, side // 2) for side in size)
        op.pool = Window(size, stride, (1, 1), pad, pad, trial % 2 == 0)
        x = torch.randint(
            0, 60, (2, op.channels, rng.randint(22, 30), rng.choice([22, 90]))
        ).float()
        wanted = convolved(whole_input(rounding, x), rounding.weight, op.window)
        wanted = F.max_pool2d(wanted, size, stride, pad, ceil_mode=op.pool.ceil_mode)
        assert torch.equal(run(op, rounding, x, threads=1 + trial % 3).double(), wanted)


def test_int8_depthwise_sums_are_exact_and_its_weights_unpack(forms):
    rng = random.Random(2)
    for trial, (side, stride) in enumerate(itertools.product((3, 5, 7), (1, 2))):
        channels, pads = rng.choice([2, 21, 32, 88]), [(rng.randint(0, 3),) * 2 for _ in range(2)]
        window, zeros = Window((side,) * 2, (stride,) * 2, (1, 1), *pads), torch.zeros(channels)
        op = Conv(
            ["x"], "y", "layer", torch.zeros(channels, 1, side, side), zeros, window, channels
        )
        scale = ByteScale(np.resize(np.float32([1, 2, 4]), channels), rng.choice([0, 77]))
        rounding = Int8Rounding(DEPTHWISE, scale, at_the_bound(op, DEPTHWISE), zeros + 1, zeros)
        x = (
            torch.randint(-400, 1200, (2, channels, rng.randint(7, 19), rng.choice([7, 12, 70])))
            / 4
        )
        x[0, :, :7] = 1e30
        wanted = convolved(whole_input(rounding, x), rounding.weight, window, channels)
        assert torch.equal(run(op, rounding, x, threads=1 + trial % 3).double(), wanted)
        weight, bias = unpack(op, pack_rounded(op, rounding))
        assert np.array_equal(weight, rounding.weight.numpy() * scale.scales.reshape(-1, 1, 1, 1))
        assert not bias.any()


@pytest.mark.parametrize("name", ["int8 2", "int16 6"])
def test_values_beyond_the_range_are_counted_and_nan_is_refused(forms, name):
    op = Conv(["x"], "y", "layer", torch.ones(4, 5, 3, 3), torch.zeros(4), Window((3, 3)))
    scale, ones = ByteScale(np.full(5, 115, np.float32), 128), torch.ones(4)
    in_bytes = Int8Rounding(Kernel.named(name), scale, op.weight.to(torch.int8), ones, ones)
    rounding = in_bytes if name == "int8 2" else Int16Rounding(Kernel.named(name), -1, 1)
    region = Region([op], ["x"], ["y"], {"y": pack_rounded(op, rounding)})
    x = torch.empty(1, 5, 20, 20).uniform_(-1, 1)
    x[0, 0, 0, :3] = 5  # a few are usual
    with warnings.catch_warnings(action="error"):
        region(x)
    x[0, 1, 5], x[0, 4, 19, 3:] = -1.2, 1.2
    with pytest.warns(RangeWarning, match="2.0% of what layer layer reads"):
        region(x)
    for layout in (torch.contiguous_format, torch.channels_last):
        for place in (0, 1234, 1999):
            spoilt = torch.zeros(2000).index_fill(0, torch.tensor(place), torch.nan).view_as(x)
            with pytest.raises(ValueError, match="NaN"):
                region(spoilt.contiguous(memory_format=layout))


def test_weights_that_could_overflow_are_refused():
    op, rounding = random_int8_layer(random.Random(0), Kernel("int8", 2))
    with pytest.raises(ValueError, match="layer could overflow a sum of int8 8"):
        pack_rounded(op, replace(rounding, kernel=Kernel("int8", 8)))


@pytest.mark.quick_cases(8)
@pytest.mark.parametrize(("size", "stride", "tile"), TILES)
def test_int16_winograd_is_near_the_convolution(forms, size, stride, tile):
    rng = random.Random(size * tile)
    for low, pools in ((0, False), (-1, True)):
        weight = torch.randn(rng.choice([7, 50, 150]), rng.choice([1, 3, 21, 70]), size, size)
        window = Window((size, size), (stride, stride), (1, 1), (1, 2), (2, 0))
        op = Conv(
            ["x"], "y", "layer", weight, torch.randn(len(weight)), window, activation=ops.RELU
        )
        x = torch.empty(2, op.channels, 23, 26).uniform_(low, 1)
        wanted = (convolved(x, weight, window).float() + op.bias.view(-1, 1, 1)).relu()
        if pools:
            op.pool, wanted = Window((2, 2), (2, 2)), F.max_pool2d(wanted, 2)
        got = run(op, Int16Rounding(Kernel("int16", tile), low, 1), x, threads=2)
        assert 0 < (got - wanted).norm() < {4: 1e-3, 6: 6e-3, 8: 3e-2}[tile] * wanted.norm()


@pytest.mark.parametrize("channels", [2, 64, 2048])
def test_no_int16_sum_can_overflow(forms, channels):
    weight = torch.randn(16, channels, 3, 3)
    weight[0], weight[1] = 1, 0
    op = Conv(["x"], "y", "layer", weight, torch.zeros(16), Window((3, 3)))
    rounding = Int16Rounding(Kernel("int16", 6), 0, 1)
    packed = pack_rounded(op, rounding)
    whole = packed.weights.view(np.int16).reshape(36, channels // 2, 16, 2).astype(np.int64)
    assert 2**30 < np.abs(whole).sum((1, 3)).max() * packed.settings["limit"] < 2**31
    x = torch.ones(1, channels, 6, 6)  # the largest input, with the signs of the first filter
    assert_near(run(op, rounding, x)[0, 0], torch.full((4, 4), 9.0 * channels), 2e-3)
    x[0, :, 2], x[0, 0, 0, 0] = torch.inf, torch.nan
    assert run(op, rounding, x).isfinite().all()


def test_a_form_with_wrong_sums_is_not_used(monkeypatch):
    best, *others = integer_forms.FORMS
    right = integer_forms.native_sums

    def saturating(form, inputs, weights, span):
        return right(form, inputs, weights, span).clip(max=2**30 if form == best else None)

    for name in ("ALSH_NATIVE_FORM", "ALSH_INTEGER_FORM"):
        monkeypatch.delenv(name, raising=False)
    monkeypatch.setattr(integer_forms, "native_sums", saturating)
    monkeypatch.setattr(integer_forms, "_passes", integer_forms._passes.__wrapped__)
    with pytest.warns(UserWarning, match=f"the {best} integer kernels give wrong sums"):
        assert integer_forms.integer_form() == (others or [best])[0]
    monkeypatch.setenv("ALSH_INTEGER_FORM", "abacus")
    with pytest.raises(ValueError, match="ALSH_INTEGER_FORM must be one of"):
        integer_forms.integer_form()


class Branching(nn.Module):
    """Values with one reader, with two that pad differently, joined, and added."""

    def __init__(self):
        super().__init__()
        self.stem, self.squeeze = nn.Conv2d(3, 21, 3, 2, 1), nn.Conv2d(21, 12, 1)
        self.left, self.right = nn.Conv2d(12, 9, 1), nn.Conv2d(12, 12, 3, padding=1)
        self.joined, self.last = nn.Conv2d(21, 21, 3, padding=2, dilation=2), nn.Conv2d(21, 8, 1, 2)
        self.head = nn.Linear(8 * 4 * 4, 5)

    def forward(self, x):
        x = self.stem(x).relu()
        narrow = self.squeeze(x)
        both = torch.cat([self.left(narrow).relu(), self.right(narrow).relu()], 1)
        return self.head(self.last((self.joined(both) + x).relu()).flatten(1))


@pytest.mark.parametrize("right", ["int8 4", "int16 6", None])
def test_bytes_between_layers_change_no_output(forms, right, monkeypatch):
    model, x = Branching().eval().requires_grad_(False), torch.randn(64, 3, 16, 16)
    fast = alsh.optimize(
        model, x[:1], kernels={name: "direct" for name, _ in model.named_children()}
    )
    kernels = dict.fromkeys(fast.kernels, "int8 4") | {"right": right}
    wanted = [(name, Kernel.named(kernel)) for name, kernel in kernels.items() if kernel]
    roundings = round_layers(fast, model, wanted, [x])
    use_roundings(fast, model, {name: own for (name, _), own in roundings.items()})
    (region,) = (module for module in fast.modules() if isinstance(module, Region))
    shapes = {region.inputs[0]: (Shape.of(x.shape), True)}
    planned = planning.Planner(region.ops, region.packed, shapes, region.outputs).steps
    # The photo and the flattened map are rounded by steps of their own, and so is a float branch.
    assert sum(isinstance(step, steps.Round) for step in planned) == 2 + (right is None)
    in_bytes_only = [s for s in planned if isinstance(s, steps.Convolution) and s.output.is_bytes]
    assert len(in_bytes_only) == {"int8 4": 4, "int16 6": 3, None: 1}[right]
    out = fast(x)
    assert 0 < (out - model(x)).norm() < 0.03 * model(x).norm()
    torch.set_num_threads(3)
    assert torch.equal(pickle.loads(pickle.dumps(fast))(x), out)
    torch.set_num_threads(1)
    monkeypatch.setattr(byte_copies.ByteCopies, "claim", lambda self, name: {})
    assert torch.equal(copy.deepcopy(fast)(x), out)


class Mobile(nn.Module):
    """Residual sums, depthwise layers, curves, a gate, and a pool of a concatenation."""

    def __init__(self):
        super().__init__()
        self.stem, self.wide = nn.Conv2d(3, 32, 3, padding=1), nn.Conv2d(32, 40, 1)
        self.each, self.narrow = nn.Conv2d(40, 40, 3, padding=1, groups=40), nn.Conv2d(40, 32, 1)
        self.again, self.left, self.right = (
            nn.Conv2d(32, 32, 1),
            nn.Conv2d(32, 9, 1),
            nn.Conv2d(32, 20, 1),
        )
        self.mixed, self.last = nn.Conv2d(29, 8, 1), nn.Conv2d(8, 8, 1)

    def forward(self, x):
        x = self.stem(x).relu()
        x = self.narrow(F.silu(self.each(F.hardswish(self.wide(x))))) + x
        x = self.again(x) + x
        x = self.mixed(
            F.max_pool2d(torch.cat([self.left(x).relu(), F.relu6(self.right(x))], 1), 3, 2)
        )
        return self.last(x * x.mean((2, 3), keepdim=True).sigmoid())


def test_a_mobile_network_needs_no_floats_between_its_layers(forms, monkeypatch):
    model, x = Mobile().eval().requires_grad_(False), torch.randn(32, 3, 11, 11)
    pins = {name: "direct" for name, _ in model.named_children()} | {"each": "depthwise"}
    blueprint = Blueprint(model, x[:1], kernels=pins)
    wanted = [(name, DEPTHWISE if name == "each" else Kernel("int8", 4)) for name in pins]
    plan = {key[0]: own for key, own in round_layers(blueprint.build(), model, wanted, [x]).items()}
    fast = blueprint.build(plan)
    (region,) = (module for module in fast.modules() if isinstance(module, Region))
    shapes = {region.inputs[0]: (Shape.of(x.shape), True)}
    planned = planning.Planner(region.ops, region.packed, shapes, region.outputs).steps
    outputs = [step.output for step in planned if isinstance(step, steps.WritesBytes)]
    types = "".join("b" if view.is_bytes else "h" if view.is_halves else "f" for view in outputs)
    assert types == "hbbhbbbffbf" and sum(isinstance(step, steps.Round) for step in planned) == 1
    out, exact = fast(x), model(x)
    in_floats = {name: replace(own, takes_halves=False) for name, own in plan.items()}
    wide = blueprint.build(in_floats)(x)
    assert 0 < (out - wide).norm() < 1.2 * (wide - exact).norm() < 0.02 * exact.norm()
    monkeypatch.setattr(byte_copies.ByteCopies, "claim", lambda self, name: {})
    assert torch.equal(blueprint.build(in_floats)(x), wide)


def test_a_step_with_the_wrong_type_of_view_is_refused():
    floats = steps.View.new(Shape(1, 4, 4, 8))
    narrow, scale = steps.View.of_bytes(floats.shape), ByteScale(np.ones(8, np.float32), 0)
    for step, cause in (
        (steps.Copy(input=narrow, output=floats), "input must be floats"),
        (steps.Round(input=floats, output=floats, byte_scale=scale), "output must be bytes"),
        (steps.Round(input=floats, output=narrow.part(0, 0, 3, 4), byte_scale=scale), "like the"),
        (steps.Border(input=narrow, output=narrow, zero=0, pad_top=1, pad_left=0), "pad_top"),
        (steps.Copy(input=floats, output=floats._replace(is_halves=True)), "takes no halves"),
        (steps.Copy(input=floats, output=None), "output is for every step but a watch"),
        (steps.Watch(input=narrow, low=0, high=256), "range of the input's values"),
    ):
        with pytest.raises(ValueError, match=cause):
            extension.native.compile(steps=[step.native])
