import copy
import pickle
import warnings
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch
import torchvision
from helpers import BACKENDS, assert_near
from torch import nn
from torch.nn import functional as F
from torch.utils.flop_counter import FlopCounterMode

import alsh
from alsh._base import extension
from alsh.experiments.models import ModelSpec, build_model
from alsh.inference import backends

pytestmark = pytest.mark.filterwarnings("ignore:left dense")


class Parts(nn.Module):
    def __init__(self):
        super().__init__()
        self.a, self.b, self.c = (
            nn.Conv2d(3, 12, 3, padding=1),
            nn.Conv2d(12, 12, 3, padding=1),
            nn.Conv2d(12, 12, 1),
        )
        self.wide, self.depthwise = nn.Conv2d(24, 12, 1), nn.Conv2d(12, 12, 3, groups=12)
        self.norm, self.linear, self.across = (
            nn.BatchNorm2d(12),
            nn.Linear(12 * 4, 5),
            nn.Linear(8, 2),
        )
        self.norm.bias.data.normal_()
        self.norm.running_mean.normal_()


def pooled(m, x):
    return F.adaptive_avg_pool2d(m.a(x), 2)


def changed_in_place(m, x):
    y = m.a(x)
    F.relu(y, inplace=True)
    return m.b(y)


def read_then_changed(m, x):
    y = m.a(x)
    return m.b(y) + m.c(y.add_(1))


TRAPS = {
    "residual": lambda m, x: m.c(((y := m.a(x).relu()) + m.b(y)).relu()),
    "concatenation": lambda m, x: m.wide(torch.cat([y := m.a(x), m.b(y)], 1)),
    "two readers": lambda m, x: m.b(y := m.a(x).relu()) * m.c(y),
    "depthwise": lambda m, x: m.c(m.depthwise(m.a(x))),
    "batchnorm": lambda m, x: m.b(m.norm(m.a(x)).relu()),
    "sigmoid": lambda m, x: m.b(m.a(x).sigmoid()),
    "softplus": lambda m, x: m.b(F.softplus(m.a(x))),
    "hardtanh above zero": lambda m, x: m.b(F.hardtanh(m.a(x), 0.1, 1)),
    "softmax over channels": lambda m, x: m.b(m.a(x).softmax(1)),
    "gelu and average": lambda m, x: m.b(F.avg_pool2d(F.gelu(m.a(x)), 2)),
    "max pools": lambda m, x: m.b(F.max_pool2d(F.max_pool2d(m.a(x), 3, 2, 1, ceil_mode=True), 2)),
    "flatten": lambda m, x: m.linear(torch.flatten(pooled(m, x), 1).tanh()),
    "view by size": lambda m, x: m.linear((y := pooled(m, x)).view(y.size(0), -1)),
    "view by count": lambda m, x: m.linear(pooled(m, x).view(-1, 48)),
    "view by shape": lambda m, x: m.linear((y := pooled(m, x)).view(y.shape[0], -1)),
    "flatten to the output": lambda m, x: m.a(x).flatten(1),
    "linear over width": lambda m, x: m.across(m.a(x)),
    "used twice": lambda m, x: m.b(m.b(m.a(x)).relu()),
    "changed in place": changed_in_place,
    "read then changed": read_then_changed,
    "two outputs": lambda m, x: m.a(x).relu() + m.a(-x)[:, :1] * m.a.weight.sum(),
}


def trap(name):
    return type("Trap", (Parts,), {"forward": TRAPS[name]})().eval()


def converted(model, selector, x, **settings):
    calibration = {"calibration": [x]} if selector in ("calibrated", "fixed") else {}
    return alsh.convert(model, selector, **calibration, **settings).eval()


def images(count, side=8):
    return torch.randn(count, 3, side, side) + torch.randn(count, 3, 1, 1)


@pytest.mark.quick_cases(13)
@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize("selector", ["thesis", "vote", "calibrated"])
@pytest.mark.parametrize("name", TRAPS)
def test_optimized_equals_converted(name, selector, backend):
    model = converted(trap(name), selector, images(32))
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        fast = alsh.optimize(model, images(2), backend)
    for count in (1, 5):
        x = images(count)
        assert_near(fast(x), model(x), 1e-4)


@pytest.mark.quick_cases(8)
@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize(
    "selector", [None, "thesis", "vote", "calibrated", "l1", "fixed", "oracle"]
)
@pytest.mark.parametrize(("name", "size"), [("vgg11", 32), ("alexnet", 224)])
def test_the_papers_models(name, size, selector, backend):
    model = build_model(ModelSpec(name, size, 0.125), 10).eval()
    model = converted(model, selector, images(8, size)) if selector else model
    fast = alsh.optimize(model, images(1, size), backend)
    assert fast.notes == {}
    for count in (1, 3):
        x = images(count, size)
        assert_near(fast(x), model(x))


@pytest.mark.quick_cases(1)
@pytest.mark.parametrize(
    "name",
    [
        "resnet18",
        "squeezenet1_1",
        "mobilenet_v3_small",
        "shufflenet_v2_x0_5",
        "mnasnet0_5",
        "regnet_y_400mf",
        "googlenet",
    ],
)
def test_torchvision_classifiers(name):
    options = {"init_weights": False} if name == "googlenet" else {}
    model, x = torchvision.models.get_model(name, num_classes=10, **options), images(4, 64)
    for norm in model.modules():
        if isinstance(norm, nn.BatchNorm2d):
            norm.momentum = 1.0
            norm.bias.data.normal_(0, 0.3)
    model(x)
    model = converted(model.eval().double(), "vote", x, keep=0.75)
    assert_near(alsh.optimize(model, x[:1].double())(x.double()), model(x.double()), 1e-8)


def test_selectors_mix_in_one_model():
    x = images(16)
    model = converted(trap("used twice"), "calibrated", x, layers=["a"])
    model = alsh.convert(model, "thesis", layers=["b"])
    for backend in BACKENDS:
        assert_near(alsh.optimize(model, x, backend)(x), model(x))


def test_the_fast_path_does_a_quarter_of_the_arithmetic():
    model = nn.Sequential(
        nn.Conv2d(3, 32, 1), nn.ReLU(), nn.Conv2d(32, 64, 3), nn.Flatten(), nn.Linear(64 * 36, 7)
    )
    x = images(4).double()
    fast = alsh.optimize(alsh.convert(model.double(), "l1"), x, "torch")
    with FlopCounterMode(display=False) as counter:
        fast(x)
    per_image = 3 * 16 * 64 + 16 * 32 * 9 * 36 + 32 * 36 * 7
    assert counter.get_total_flops() == 2 * 4 * per_image
    assert alsh.summary(fast, x).macs == per_image


@pytest.mark.parametrize("count", [1, 2, 40])
@pytest.mark.parametrize("selector", ["vote", "oracle"])
def test_a_large_classifier(count, selector):
    model = nn.Sequential(
        nn.Conv2d(3, 32, 1),
        nn.ReLU(),
        nn.Flatten(),
        nn.Linear(2048, 2100),
        nn.ReLU(),
        nn.Linear(2100, 200, False),
    )
    model, x = alsh.convert(model, selector), images(count)
    assert_near(alsh.optimize(model, x)(x), model(x), 1e-5)


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize("name", ["gelu and average", "flatten", "max pools"])
def test_an_empty_active_set_and_an_empty_batch(backend, name):
    model, zeros = alsh.convert(trap(name)), torch.zeros(2, 3, 8, 8)
    model.a.selector.filter_codes.zero_()
    fast = alsh.optimize(model, images(1), backend)
    assert_near(fast(zeros), model(zeros))
    assert not model.a.active_mask.any()
    assert fast(zeros[:0]).shape == model(zeros[:0]).shape


class Branching(nn.Module):
    def __init__(self):
        super().__init__()
        self.features = nn.Sequential(nn.Conv2d(3, 8, 3), nn.ReLU(), nn.Conv2d(8, 8, 3))
        self.last = nn.Conv2d(8, 4, 1)

    def forward(self, x):
        y = self.features(x)
        return (self.last(y) if x.sum() > 0 else y).view(len(x), -1)


def test_an_untraceable_model_runs_and_says_what_it_lost():
    model, x = alsh.convert(Branching(), "vote"), images(2)
    with pytest.warns(UserWarning, match="not optimized as a whole.*shared only inside"):
        fast = alsh.optimize(model, x)
    for sign in (1, -1):
        assert_near(fast(sign * x), model(sign * x))
    assert "not optimized as a whole" in str(alsh.summary(fast, x))


def test_hooks_still_run():
    model, x = alsh.convert(trap("used twice"), "vote"), images(2)
    model.a.register_forward_hook(lambda layer, args, out: out + 1)
    assert_near(alsh.optimize(model, x)(x), model(x))


@pytest.mark.quick_cases(2)
@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize("selector", ["vote", "calibrated"])
def test_threads_copies_and_the_source_share_nothing(backend, selector):
    model = converted(build_model(ModelSpec("vgg11", 32, 0.125), 10), selector, images(16, 32))
    fast, inputs = (
        alsh.optimize(model, images(1, 32), backend),
        [images(1 + i % 3, 32) for i in range(24)],
    )
    expected = [fast(x) for x in inputs]
    for parameter in model.parameters():
        parameter.data.zero_()
    with ThreadPoolExecutor(4) as pool:
        torch.testing.assert_close(list(pool.map(fast, inputs)), expected)
    for twin in (copy.deepcopy(fast), pickle.loads(pickle.dumps(fast))):
        torch.testing.assert_close(twin(inputs[1]), expected[1])


def test_a_bare_layer_unbatched_input_and_autocast():
    layer, x = alsh.ALSHConv2d(3, 8, 3, selector="vote"), images(2)
    assert_near(alsh.optimize(layer, x)(x), layer(x))
    with pytest.warns(UserWarning, match="No convolution of ALSHConv2d was optimized"):
        assert_near(alsh.optimize(layer, x[0])(x[1]), layer(x[1]))
    model = alsh.convert(trap("residual"), "l1")
    for backend in BACKENDS:
        with torch.autocast("cpu", torch.bfloat16):
            out = alsh.optimize(model, x, backend)(x)
        assert_near(out.float(), model(x), 0.03)


def test_the_summary_says_what_happened_to_each_layer():
    x = images(2)
    rows = {
        row.name: row
        for row in alsh.summary(alsh.convert(trap("depthwise"), "vote", layers=["a"]), x).layers
    }
    assert (
        "filled with zeros for Conv2d" in rows["a"].status and "grouped" in rows["depthwise"].status
    )
    assert "not converted" in rows["c"].status
    assert (rows["a"].kept, rows["a"].macs, rows["depthwise"].macs) == (6, 6 * 27 * 64, 12 * 9 * 36)


def test_without_the_extension_auto_says_so_once_and_native_refuses(monkeypatch):
    monkeypatch.setattr(extension, "native", None)
    monkeypatch.setattr(extension, "MISSING", "the native kernel is not built", raising=False)
    backends._say_once.cache_clear()
    model, x = trap("residual"), images(1)
    with pytest.warns(UserWarning, match="using the torch back end") as caught:
        alsh.optimize(model, x)
        assert_near(alsh.optimize(model, x)(x), model(x))
    assert len(caught) == 1
    with pytest.raises(RuntimeError, match="not built"):
        alsh.optimize(model, x, "native")


def test_mistakes_are_named():
    model, x = trap("flatten"), images(1)
    with pytest.raises(ValueError, match="backend must be one of auto, native, torch"):
        alsh.optimize(model, x, "cuda")
    fast = alsh.optimize(model, x)
    with pytest.raises(ValueError, match=r"\(N, 3, H, W\)"):
        fast(torch.zeros(1, 4, 8, 8))
    with pytest.raises(RuntimeError, match="cannot train"):
        fast.train()


def test_a_wrapped_function_beside_a_transformers_layer_spoils_no_later_trace():
    dropping = [torchvision.ops.StochasticDepth(0.1, "row") for _ in range(2)]
    model = nn.Sequential(dropping[0], nn.Linear(128, 128), dropping[1]).eval()
    x = torch.randn(2, 5, 128)
    assert_near(alsh.optimize(model, x)(x), model(x))
    assert_near(torch.fx.symbolic_trace(model)(x), model(x))
