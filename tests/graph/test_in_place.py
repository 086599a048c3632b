"""Forward methods that write in place or keep state. Each gives its own outputs, or says why not."""

import copy
from collections import OrderedDict

import pytest
import torch
from helpers import same_state
from small_models import assert_same_function, images, model_of, optimized
from torch import fx
from torch.nn import functional as F
from torch.utils._pytree import tree_leaves

import alsh
from alsh.graph.calls import Call
from alsh.graph.mutation import is_pinned
from alsh.inference import optimize as optimizing
from alsh.inference.dynamic.stage import Stage
from alsh.inference.static.region import Region

pytestmark = [
    pytest.mark.filterwarnings("ignore:left dense|the channels of|a norm stays|not folded"),
    pytest.mark.filterwarnings("ignore:.*weight_norm. is deprecated"),
]


def added_under_two_names(m, x):
    y = z = m.a(x)
    y += m.b(y)
    return torch.cat([y, z], 1)


def written_through_a_slice(m, x):
    y = m.norm(m.a(x))
    y[:, :2] *= 3
    y[:, 4] = 1
    return m.b(y)


def written_through_a_view(m, x):
    y = m.a(x)
    y.view(y.size(0), -1).clamp_(min=0.1)
    return m.b(y)


def written_through_flatten(m, x):
    y = m.a(x)
    y.flatten(1).mul_(2)
    return m.b(y)


def written_to_a_copy(m, x):
    y = m.a(x)
    last = y.permute(0, 2, 3, 1).contiguous()
    last += 1
    return m.b(y), last


def view_read_after_a_write(m, x):
    y = m.a(x)
    half = y[:, :4]
    m.relu(y)
    return half, m.b(y)


def written_through_data(m, x):
    y = m.a(x)
    y.data.mul_(2)
    return m.b(y)


def written_by_out(m, x):
    y = m.a(x)
    torch.add(y, 1, out=y)
    return m.b(y)


def input_changed(m, x):
    x -= 0.5
    return m.a(x)


def size_changed(m, x):
    height = rows = x.size(2)
    rows //= 2
    return F.interpolate(m.a(x), (rows, height))


def wider_type_added(m, x):
    y = m.a(x)
    y += m.b(y).double()
    return y


def read_between_conv_and_norm(m, x):
    y = m.a(x)
    return m.norm(y) + y


def weights_read(m, x):
    return m.norm(m.a(x)) * m.a.weight.view(-1)[3] + m.norm.running_mean[0]


WHOLE = [
    added_under_two_names,
    written_through_a_slice,
    written_through_a_view,
    written_through_flatten,
    written_to_a_copy,
    view_read_after_a_write,
    written_through_data,
    written_by_out,
    input_changed,
    size_changed,
    wider_type_added,
    read_between_conv_and_norm,
    weights_read,
    lambda m, x: m.linear(F.adaptive_avg_pool2d(m.a(x), 1).squeeze()),
    lambda m, x: m.b(m.a(x).squeeze(0)),
    lambda m, x: m.norm(m.b(m.norm(m.a(x)))),
    lambda m, x: m.norm(m.a(x)) - m.norm(m.a(x.flip(3))),
    lambda m, x: m.b(input=m.norm(input=m.a(input=x))),
    lambda m, x: OrderedDict(out=m.norm(m.a(x)), size=x[:, : m.a.in_channels]),
    lambda m, x: m.norm(m.a(x)) * (2 if m.a.bias is None else m.norm.eps),
    lambda m, x, scale=None, *, features=False: m.a(x) if features else m.norm(m.a(x)),
    lambda m, *inputs, **options: m.norm(m.a(inputs[0])),
]


def counting(m, x):
    m.calls += 1
    return m.norm(m.a(x)) * m.calls


def accumulating(m, x):
    m.total += 1
    return m.norm(m.a(x)) + m.total


def remembering(m, x):
    m.seen.append(m.a(x))
    m.last = m.norm(m.seen[-1])
    return m.b(m.last) * len(m.seen)


def summing_into_a_constant(m, x):
    total = torch.zeros(())
    total += m.a(x).mean()
    return total


def data_replaced(m, x):
    y = m.a(x)
    y.data = y.data.sign()
    return m.b(y)


def padding_for_each_call(m, x):
    m.b.padding = (int(x.size(2)) // 8 + int(x.size(2)) // 12,) * 2
    return m.b(m.a(x))


IN_PARTS = [
    counting,
    accumulating,
    remembering,
    summing_into_a_constant,
    data_replaced,
    padding_for_each_call,
    lambda m, x: m.b(m.a(x) if isinstance(x, torch.Tensor) else -m.a(x)),
    lambda m, x: m.b(m.a(x).squeeze(0)) if len(x) else x,
    lambda m, x: m.a(x) * (m.a.out_channels if len(x) > 1 else type(m.a).__name__.count("v")),
]


@pytest.mark.quick_cases(7)
@pytest.mark.parametrize("forward", WHOLE + IN_PARTS)
def test_optimize_gives_the_same_function(forward):
    for model in (model_of(forward), alsh.convert(model_of(forward), "l1", layers=["b"])):
        before, names = copy.deepcopy(model.state_dict()), set(vars(model))
        fast, whole = optimized(model, torch.zeros(1, 3, 8, 8))
        assert whole == (forward in WHOLE), fast.notes
        assert any(isinstance(module, (Stage, Region)) for module in fast.modules())
        assert same_state(model.state_dict(), before) and set(vars(model)) == names
        assert (model.calls, model.seen) == (0, [])
        assert_same_function(fast, model)


@pytest.mark.quick_cases(10)
@pytest.mark.parametrize("forward", WHOLE + IN_PARTS)
def test_folding_and_keeping_every_filter_give_the_same_function(forward):
    model, batches = model_of(forward), [images(1), images(3)]
    if forward is written_by_out:
        with pytest.raises(ValueError, match="calibration needs gradients"):
            alsh.convert(model, "calibrated", calibration=batches)
        calibrated = alsh.convert(model, "l1", keep=1.0)
    else:
        calibrated = alsh.convert(model, "calibrated", keep=1.0, calibration=batches)
    for made in (alsh.fold_batchnorm(model), alsh.fold_batchnorm(model, images(1)), calibrated):
        assert not any(isinstance(x, fx.Proxy) for x in tree_leaves(vars(made)))
        assert_same_function(made, copy.deepcopy(model))


def test_in_place_work_becomes_pure_or_is_pinned():
    def residual(m, x):
        y = m.relu(m.a(x))
        out = m.b(y)
        out += y
        return F.relu(out, inplace=True).mul_(2)

    with torch.no_grad():
        pure, pinned = (
            optimizing.prepared_graph(model_of(forward), Call((images(1),)))
            for forward in (residual, written_through_a_slice)
        )
    assert not any(map(is_pinned, pure.graph.nodes))
    pure.recompile()
    assert not any(text in pure.code for text in ("+=", "mul_(", "inplace = True"))
    assert not any(
        getattr(module, "inplace", False)
        for module in pure._modules.values()
        if module is not pure.relu
    )
    assert [n.target for n in pinned.graph.find_nodes(op="call_module") if is_pinned(n)] == ["b"]
