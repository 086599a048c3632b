"""The printed rule and the author's two coded rules, against loops over single numbers."""

from collections import Counter

import pytest
import torch
from torch import nn
from torch.nn import functional as F

import alsh
from alsh import ALSHConv2d
from alsh._base import extension
from alsh.inference.dynamic.native_selection import native_selector
from alsh.nn.compact import Compact

MARCH = {"scale_filters": False, "neighbour_bits": True}
APRIL = {"scale_filters": False}


def code(values):
    return sum(2**place for place, value in enumerate(values) if value >= 0)


def naive_choice(layer, x, bits, scale_filters=True, neighbour_bits=False):
    """The votes of each table, and the filters that its five fullest buckets hold."""
    filters = layer.weight.detach().flatten(1)
    scale = 0.75 / max(row.norm() for row in filters)
    stored = []
    for row in filters:
        norm = row.norm() * scale
        tail = torch.stack([0.5 - norm**2, 0.5 - norm**4])
        stored.append(torch.cat([row * scale if scale_filters else row, tail]))
    images = F.unfold(x, layer.kernel_size, layer.dilation, layer.padding, layer.stride).mT
    tables, chosen = [], set()
    for planes in layer.selector.hash.projection.matrix().split(bits):
        votes = Counter()
        for patches in images:
            if neighbour_bits:
                dots = [float(plane[:-2] @ patch) for plane in planes for patch in patches]
            else:
                dots = [float(plane[:-2] @ patch) for patch in patches for plane in planes]
            votes.update(code(dots[i : i + bits]) for i in range(0, len(dots), bits))
        fullest = sorted(votes, key=lambda bucket: (-votes[bucket], bucket))[:5]
        chosen |= {index for index, row in enumerate(stored) if code(planes @ row) in fullest}
        tables.append([votes[bucket] for bucket in range(2**bits)])
    return tables, chosen


@pytest.mark.parametrize("rule", [{}, APRIL, MARCH, {"neighbour_bits": True}])
@pytest.mark.parametrize(("bits", "shape"), [(5, (7, 7)), (4, (6, 9)), (5, (1, 3))])
@pytest.mark.parametrize("memory_format", [torch.contiguous_format, torch.channels_last])
def test_votes_and_filters_are_the_naive_ones(rule, bits, shape, memory_format):
    layer = ALSHConv2d(4, 60, 3, (1, 2), 1, dtype=torch.float64, seed=2, bits=bits, **rule)
    with torch.no_grad():
        layer.weight.mul_(5 * torch.rand(60, 1, 1, 1))
    layer.update_tables()
    x = (
        torch.randn(3, 4, *shape, dtype=torch.float64)
        .relu()
        .contiguous(memory_format=memory_format)
    )
    layer(x)
    votes, chosen = naive_choice(layer, x, bits, **rule)
    assert layer.selector.count_votes(layer, Compact.full(x)).tolist() == votes
    assert set(layer.active_mask[0].nonzero()[:, 0].tolist()) == chosen


@pytest.mark.parametrize("form", extension.FORMS)
@pytest.mark.parametrize("rule", [{}, MARCH])
@pytest.mark.parametrize(("bits", "shape"), [(5, (7, 7)), (7, (6, 9)), (5, (1, 3))])
def test_the_native_votes_are_the_naive_ones(rule, bits, shape, form, monkeypatch):
    monkeypatch.setenv("ALSH_NATIVE_FORM", form)
    torch.manual_seed(0)
    layer, present = ALSHConv2d(6, 60, 3, (1, 2), 1, bits=bits, **rule), torch.tensor([[0, 2, 5]])
    x = Compact(torch.randn(3, 3, *shape).relu(), present, 6)
    monkeypatch.setattr(layer.selector, "choose", lambda counts: counts)
    votes, _ = naive_choice(layer, x.expand(), bits, **rule)
    assert native_selector(layer)(layer, x).tolist() == votes


def test_neighbour_bits_favour_the_codes_of_equal_bits_on_smooth_images():
    x = Compact.full(F.interpolate(torch.randn(8, 4, 3, 3), 30, mode="bilinear"))
    layer = ALSHConv2d(4, 8, 3, **MARCH)
    fullest = layer.selector.count_votes(layer, x).topk(2).indices
    assert fullest.sort().values.tolist() == [[0, 31]] * 3


@pytest.mark.parametrize("rule", [APRIL, MARCH])
@pytest.mark.parametrize("backend", ["torch", *(["native"] if extension.native else [])])
def test_optimized_models_follow_the_same_rule(rule, backend):
    convolutions = (nn.Conv2d(c, 48, 3, padding=1) for c in (3, 48, 48))
    dense = nn.Sequential(*(layer for conv in convolutions for layer in (conv, nn.ReLU())))
    model = alsh.convert(dense, "thesis", **rule).eval()
    x = torch.randn(4, 3, 9, 9)
    torch.testing.assert_close(alsh.optimize(model, x, backend)(x), model(x), atol=1e-4, rtol=0)


def test_a_setting_that_is_not_a_flag_is_refused():
    with pytest.raises(ValueError, match="neighbour_bits must be True or False, not 'no'"):
        ALSHConv2d(3, 8, 3, neighbour_bits="no")
