"""Models that trip up rewriting tools. Each gives its own outputs, or says why not."""

import copy
import pickle
import types
import warnings
from dataclasses import dataclass
from functools import partial

import pytest
import torch
from helpers import BACKENDS, assert_near
from small_models import Layers, assert_same_function, chain, images, model_of, optimized
from torch import nn
from torch.nn import functional as F
from torch.nn.utils import parametrizations, parametrize, prune

import alsh
from alsh.graph.calls import Call
from alsh.graph.checking import Check
from alsh.inference.dynamic.stage import Stage
from alsh.inference.static.region import Region

pytestmark = [
    pytest.mark.filterwarnings("ignore:left dense|the channels of|a norm stays|not folded"),
    pytest.mark.filterwarnings("ignore:.*weight_norm. is deprecated"),
]


def sliced(m):
    m[3].weight, m[3].bias = nn.Parameter(m[3].weight[:5, :, 1:]), nn.Parameter(m[3].bias[:5])
    m[5].weight.data = m[5].weight.data[:6, :5]
    m[5].bias.data, m[8].weight.data = m[5].bias.data[:6], m[8].weight.data[:3, :6]
    m[8].bias.data = m[8].bias.data[:3]


def wrapped_forward(m):
    inner = m[0].forward
    m[0].forward = lambda x: inner(x).abs()


def hook_passes_a_value_on(m):
    m.kept = {}
    m[2].register_forward_hook(lambda layer, args, out: m.kept.update(mean=out.mean()))
    m[4].register_forward_hook(lambda layer, args, out: out + m.kept["mean"])


EDITS = [
    sliced,
    wrapped_forward,
    hook_passes_a_value_on,
    lambda m: vars(m[3]).update(padding=2, dilation=2, stride=[2]),
    lambda m: vars(m[3]).update(padding="same", dilation=(2, 1)),
    lambda m: vars(m[5]).update(padding=(0, 0)),  # PyTorch goes on reflecting one pixel
    lambda m: vars(m[3]).update(padding_mode="circular"),
    lambda m: vars(m[2]).update(forward=torch.sigmoid),
    lambda m: vars(m[1]).update(forward=torch.tanh),
    lambda m: vars(m).update(forward=lambda x: m[3](m[0](x))),
    lambda m: vars(m).update(forward=types.MethodType(lambda self, x: self[:4](x), m)),
    lambda m: m.register_forward_pre_hook(lambda layer, args: args[0] * 2),
    lambda m: m[3].register_forward_hook(lambda layer, args, out: out.view(out.shape) + 1),
    lambda m: setattr(m[5], "weight", m[3].weight),
    lambda m: m.insert(4, m[3]),
    lambda m: m.insert(4, m[1]),
    lambda m: [prune.l1_unstructured(m[i], "weight", 0.5) for i in (0, 3, 8)],
    lambda m: (setattr(m[5], "weight", m[3].weight), prune.ln_structured(m[3], "weight", 3, 1, 0)),
    lambda m: nn.utils.weight_norm(m[0]).weight_g.data.mul_(2),
    lambda m: nn.utils.spectral_norm(m[0]),
    lambda m: parametrizations.weight_norm(m[0]),
    lambda m: parametrizations.spectral_norm(m[3]).eval(),
    lambda m: parametrize.register_parametrization(m[0], "bias", nn.Softplus()),
]


@pytest.mark.quick_cases(5)
@pytest.mark.parametrize("edit", EDITS)
def test_a_model_that_was_edited(edit):
    model, x = chain(), images(2)
    edit(model)
    expected = model(x).detach()
    for backend in BACKENDS:
        fast, _ = optimized(model, x, backend)
        assert any(isinstance(module, (Stage, Region)) for module in fast.modules())
        assert_same_function(fast, model)
    assert_same_function(alsh.fold_batchnorm(model), model)
    assert_same_function(alsh.convert(model, "vote", keep=1.0), model)
    pruned = alsh.convert(model, "calibrated", calibration=images(8))
    assert_same_function(optimized(pruned, x)[0], pruned)
    assert torch.equal(model(x), expected) and not torch.allclose(pruned(x), expected)


def test_a_layer_that_is_edited_after_conversion():
    model = alsh.convert(chain(), "vote", layers=["3"])
    model(images(1))
    model[3].padding, model[3].dilation, model[3].stride = 2, 2, 2
    assert_same_function(alsh.optimize(model, images(1)), model)
    sliced(model)
    with pytest.raises(ValueError, match=r"edit layers before alsh\.convert"):
        model(images(1))


@dataclass
class Output:
    logits: torch.Tensor


class Keywords(Layers):
    def forward(self, pixel_values, extras=None, raw=False):
        y = self.a(pixel_values) if raw else self.norm(self.a(pixel_values))
        return Output(self.b(y if extras is None else y * extras["gain"][0]))


def test_keywords_lists_and_dicts():
    model, x, extras = Keywords().eval(), images(2), {"gain": [torch.rand(2, 8, 1, 1)]}
    for example in ((x, extras), {"extras": extras, "pixel_values": x}):
        fast = alsh.optimize(model, example)
        with warnings.catch_warnings():
            warnings.simplefilter("error")
            assert_near(fast(x, extras=extras).logits, model(x, extras).logits)
    fast = pickle.loads(pickle.dumps(alsh.optimize(model, x)))
    assert_near(fast(pixel_values=x, raw=False).logits, model(x).logits)
    with pytest.warns(UserWarning, match="runs without its speed-up"):
        assert_near(fast(x, raw=True).logits, model(x, raw=True).logits)
    for example in (None, x):
        assert_near(alsh.fold_batchnorm(model, example)(x, raw=True).logits, model.b(model.a(x)))
    batches = [{"pixel_values": x, "labels": torch.zeros(2)}]
    pruned = alsh.convert(model, "fixed", calibration=batches)
    assert [row.kept for row in alsh.summary(pruned, batches).layers] == [4, 4]
    with pytest.raises(TypeError, match="optimized for a tensor, not a list"):
        alsh.optimize(chain(), x)(list(x))


class Listed(nn.Module):
    def __init__(self):
        super().__init__()
        self.body = chain()
        self.stem = self.body[0]

    def forward(self, pictures):
        x = torch.stack([picture for picture in pictures if picture.isfinite().all()])
        assert isinstance(self.body, nn.Sequential) and self.body[0].out_channels == 8
        return self.body(x) + self.stem(x).mean()


def test_parts_keep_their_class_and_survive_copies():
    model, x = Listed().eval(), list(images(2))
    model = alsh.convert(model, "fixed", layers=["body.3"], calibration=[(x, None)])
    with pytest.warns(UserWarning, match="not optimized as a whole"):
        fast = alsh.optimize(model, x)
    for made in (fast, copy.deepcopy(fast), pickle.loads(pickle.dumps(fast))):
        assert_near(made(x), model(x))
    rows = {row.name: row.status for row in alsh.summary(fast, [x]).layers}
    assert set(rows) == {"body.0", "body.3", "body.5", "body.8"}
    assert not any("not optimized" in status for status in rows.values())


def test_random_numbers_stay_random_and_the_generator_is_left_alone():
    model, x = model_of(lambda m, x: F.dropout(m.b(m.a(x)) + torch.randn(8, 1, 1))), images(1)
    state = torch.get_rng_state()
    fast, whole = optimized(model, x)
    assert not whole and torch.equal(torch.get_rng_state(), state)
    first = fast(x)
    torch.set_rng_state(state)
    assert_near(first, model(x))
    assert not torch.equal(fast(x), first)


@pytest.mark.parametrize("selector", [None, "thesis", "calibrated"])
@pytest.mark.parametrize(
    "fault",
    [lambda x: x * 1.01, lambda x: x if len(x) == 1 else x.roll(1, 0)],
    ids=["scale", "batch"],
)
def test_a_faulty_kernel_is_caught_and_the_rest_is_kept(monkeypatch, selector, fault):
    model, forward = chain(), Stage.forward
    if selector:
        data = images(8) if selector == "calibrated" else None
        model = alsh.convert(model, selector, calibration=data)

    def faulty(stage, x):
        out = forward(stage, x)
        return out.with_data(fault(out.data)) if stage.name == "5" else out

    monkeypatch.setattr(Stage, "forward", faulty)
    with pytest.warns(UserWarning, match="because on .* differs by .* of 5: on"):
        fast = alsh.optimize(model, torch.zeros(1, 3, 8, 8))
    assert [part.name for part in fast.parts] == ["0", "3"]
    assert_same_function(fast, model)


def test_only_a_selector_excuses_a_difference_on_one_input():
    x = images(1)
    for model, excused in ((alsh.convert(chain(), "vote"), True), (chain(), False)):
        flipping = copy.deepcopy(model)
        flipping.register_forward_hook(lambda _, args, out: out + torch.equal(args[0], x))
        with torch.no_grad():
            assert (Check(model, Call((x,))).fault(flipping) is None) == excused


def test_loading_into_an_optimized_model_is_refused():
    fast = alsh.optimize(chain(), images(1))
    for target in (fast, nn.Sequential(fast)):
        with pytest.raises(RuntimeError, match="optimize again"):
            target.load_state_dict(chain().state_dict())


class DefaultDtype:
    def __init__(self, dtype):
        self.dtype = dtype

    def __enter__(self):
        torch.set_default_dtype(self.dtype)

    def __exit__(self, *_):
        torch.set_default_dtype(torch.float32)


@pytest.mark.quick_cases(3)
@pytest.mark.parametrize(
    "ambient",
    [
        lambda: torch.autocast("cpu", torch.bfloat16),
        torch.inference_mode,
        lambda: torch.device("meta"),
        lambda: DefaultDtype(torch.float64),
        lambda: DefaultDtype(torch.bfloat16),
    ],
    ids=["autocast", "inference mode", "meta", "float64", "bfloat16"],
)
@pytest.mark.parametrize("selector", ["vote", "calibrated"])
def test_ambient_settings_change_nothing(ambient, selector):
    model, x = chain(), images(4, 16)

    def outputs():
        data = x if selector == "calibrated" else None
        pruned = alsh.convert(alsh.fold_batchnorm(model), selector, calibration=data)
        return [alsh.optimize(pruned, x[:1], backend)(x) for backend in BACKENDS]

    expected = outputs()
    with ambient():
        found = outputs()
    torch.testing.assert_close(found, expected, rtol=0, atol=0)


def test_reduced_float32_precision_is_set_aside_and_put_back(request):
    switch = torch.backends.mkldnn.matmul
    request.addfinalizer(partial(setattr, switch, "fp32_precision", switch.fp32_precision))
    conv, x = nn.Conv2d(32, 32, 3), torch.randn(1, 32, 18, 18)
    expected = conv(x)  # first, because on a CPU with AMX the switch rounds this one too
    switch.fp32_precision = "bf16"
    assert_near(alsh.optimize(conv, x)(x), expected, 1e-4)
    assert torch.backends.mkldnn.matmul.fp32_precision == "bf16"


class PadsAndCrops(nn.Conv2d):
    def forward(self, x):
        return super().forward(F.pad(x, (2, 2, 2, 2)))[..., :1, :1]


class WithAdapter(nn.Conv2d):
    def __init__(self):
        super().__init__(3, 8, 1)
        self.adapter = nn.Conv2d(3, 8, 1)

    def forward(self, x):
        return super().forward(x) + self.adapter(x)


@pytest.mark.filterwarnings("ignore:No convolution")
def test_summary_counts_what_a_subclass_runs():
    x = images(2, 4)
    (row,) = alsh.summary(nn.Sequential(PadsAndCrops(3, 8, 5)), [(x, torch.zeros(2))]).layers
    assert (row.macs, row.kept) == (4 * 4 * 8 * 75, 8) and "not a plain Conv2d" in row.status
    rows = alsh.summary(nn.Sequential(WithAdapter()), iter([x, x])).layers
    assert {row.name: row.macs for row in rows} == {"0": 16 * 24, "0.adapter": 16 * 24}
    assert {row.name: row.status for row in rows}["0.adapter"].endswith(BACKENDS[-1])


def test_a_model_with_nothing_to_optimize_says_so():
    with pytest.warns(UserWarning, match="No convolution .* no plain, ungrouped Conv2d"):
        alsh.optimize(nn.Conv2d(3, 3, 3, groups=3), images(1), "torch")
