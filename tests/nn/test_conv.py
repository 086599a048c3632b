import copy
import pickle

import pytest
import torch
from torch import nn
from torch.nn import functional as F

import alsh
from alsh import ALSHConv2d
from alsh.nn.compact import Compact

GEOMETRIES = [
    {"kernel_size": 3, "padding": 1},
    {"kernel_size": 1, "bias": False},
    {"kernel_size": (2, 5), "stride": (2, 1), "padding": (0, 3)},
    {"kernel_size": 3, "dilation": (2, 3), "padding": 2, "padding_mode": "reflect"},
    {"kernel_size": (4, 2), "padding": "same", "padding_mode": "circular"},
    {"kernel_size": 3, "stride": 3, "padding": 2, "padding_mode": "replicate"},
    {"kernel_size": (3, 2), "padding": "valid"},
]


def masked_dense(layer, x):
    return nn.Conv2d.forward(layer, x) * layer.active_mask[:, :, None, None]


@pytest.mark.parametrize("geometry", GEOMETRIES)
@pytest.mark.parametrize("selector", ["thesis", "vote", "l1", "random", "oracle"])
@pytest.mark.parametrize("memory_format", [torch.contiguous_format, torch.channels_last])
def test_output_and_gradients_equal_dense_times_mask(geometry, selector, memory_format):
    conv = nn.Conv2d(5, 24, dtype=torch.float64, **geometry).to(memory_format=memory_format)
    layer = ALSHConv2d.from_conv(conv, selector, seed=3)
    x = torch.randn(3, 5, 11, 13, dtype=torch.float64, requires_grad=True)
    out = layer(x)
    expected = conv(x) * layer.active_mask[:, :, None, None]
    torch.testing.assert_close(out, expected)
    assert out.stride() == conv(x).stride()
    direction = torch.randn_like(out)
    ours = torch.autograd.grad(out, [x, *layer.parameters()], direction)
    theirs = torch.autograd.grad(expected, [x, *conv.parameters()], direction)
    torch.testing.assert_close(ours, theirs)
    assert 0 < layer.active_mask.float().mean() < 1


def literal_algorithm_4(layer, x, probes=5):
    """Equation 3.5 and Algorithms 3 and 4, one table and one patch at a time."""
    mode = "constant" if layer.padding_mode == "zeros" else layer.padding_mode
    padded = F.pad(x, layer._reversed_padding_repeated_twice, mode)
    patches = F.unfold(padded, layer.kernel_size, layer.dilation, 0, layer.stride).mT.flatten(0, 1)
    rows = layer.weight.detach().flatten(1)
    rows = rows * 0.75 / rows.norm(dim=1).max()
    norms = rows.norm(dim=1, keepdim=True)
    stored = torch.cat([rows, 0.5 - norms**2, 0.5 - norms**4], 1)
    chosen = set()
    for planes in layer.selector.hash.projection.matrix().split(5):

        def code(vector, planes=planes):
            return sum(2**i for i, dot in enumerate((planes @ vector).tolist()) if dot >= 0)

        counts = [0] * 32
        for patch in patches:
            counts[code(F.pad(patch, (0, 2)))] += 1
        best = [b for b in sorted(range(32), key=lambda b: -counts[b])[:probes] if counts[b]]
        chosen |= {index for index, row in enumerate(stored) if code(row) in best}
    return chosen


@pytest.mark.parametrize("geometry", GEOMETRIES)
def test_hashing_by_convolution_equals_im2col(geometry):
    layer = ALSHConv2d(4, 40, dtype=torch.float64, seed=1, **geometry)
    x = torch.randn(2, 4, 9, 8, dtype=torch.float64).relu()
    layer(x)
    assert set(layer.active_mask[0].nonzero()[:, 0].tolist()) == literal_algorithm_4(layer, x)


@pytest.mark.parametrize("geometry", GEOMETRIES)
@pytest.mark.parametrize("family", ["sign-alsh", "l2-alsh"])
@pytest.mark.parametrize("memory_format", [torch.contiguous_format, torch.channels_last])
def test_a_sample_of_all_patches_votes_like_thesis(geometry, family, memory_format):
    conv = nn.Conv2d(4, 8, dtype=torch.float64, **geometry)
    x = Compact.full(torch.randn(2, 4, 9, 8).double().contiguous(memory_format=memory_format))
    thesis = ALSHConv2d.from_conv(conv, "thesis", family=family, seed=0)
    vote = ALSHConv2d.from_conv(conv, "vote", family=family, samples=10**4, seed=0)
    assert torch.equal(vote.selector.count_votes(conv, x), thesis.selector.count_votes(conv, x))


def test_vote_runs_its_budget_of_most_voted_filters_from_its_sample():
    layer = ALSHConv2d(4, 30, 3, selector="vote", keep=0.3, samples=17)
    x = torch.randn(5, 4, 12, 12)
    layer(x)
    counts = layer.selector.count_votes(layer, Compact.full(x))
    votes, mask = counts.gather(1, layer.selector.filter_codes).sum(0), layer.active_mask[0]
    assert counts.sum(1).tolist() == [17] * 3
    assert mask.sum() == 9
    assert votes[mask].min() >= votes[~mask].max()


@pytest.mark.parametrize("selector", ["thesis", "vote"])
def test_algorithms_4_and_6_agree(selector):
    first, second = (ALSHConv2d(c, 32, 3, dtype=torch.float64, selector=selector) for c in (3, 32))
    x = torch.randn(4, 3, 10, 10, dtype=torch.float64)
    filled = second(first(x).relu())
    compact = first.forward_compact(Compact.full(x))
    shared = second.forward_compact(compact.with_data(compact.data.relu()))
    assert compact.data.shape[1] < 32
    torch.testing.assert_close(shared.expand(), filled)
    weights = [first.weight, second.weight]
    torch.testing.assert_close(
        torch.autograd.grad(shared.data.sum(), weights), torch.autograd.grad(filled.sum(), weights)
    )


@pytest.mark.parametrize("family", list(alsh.hashing.mips.TRANSFORMS))
@pytest.mark.parametrize("multiprobe", [1, 3])
def test_each_family_finds_the_filter_that_matches_the_input(family, multiprobe):
    conv = nn.Conv2d(64, 50, 1)
    conv.weight.data = F.normalize(conv.weight.data) * torch.linspace(0.9, 1, 50).view(-1, 1, 1, 1)
    settings = {"family": family, "multiprobe": multiprobe, "tables": 400, "keep": 0.04}
    layer = ALSHConv2d.from_conv(conv, "vote", seed=0, **settings)
    for index in (3, 20, 41):
        layer(7 * conv.weight[index][None].detach())
        assert layer.active_mask[0, index]


@pytest.mark.parametrize("projection", alsh.hashing.PROJECTIONS)
def test_any_projection_serves_a_convolution(projection):
    layer = ALSHConv2d(3, 16, 3, selector="vote", projection=projection, seed=4)
    x = torch.randn(2, 3, 6, 6)
    torch.testing.assert_close(layer(x), masked_dense(layer, x))
    expected = alsh.hashing.make_projection(projection, 29, 15, 4).matrix()
    torch.testing.assert_close(layer.selector.hash.projection.matrix(), expected)


def test_update_rehashes_used_filters_or_all():
    layer = ALSHConv2d(4, 64, 3, selector="vote", seed=0)
    layer(torch.randn(2, 4, 8, 8))
    used, before = layer.active_mask[0], layer.selector.filter_codes.clone()
    layer.weight.data.neg_()
    fresh = ALSHConv2d.from_conv(layer, "vote", seed=0).selector.filter_codes
    alsh.update_tables(layer, used_only=True)
    assert not torch.equal(fresh[:, ~used], before[:, ~used])
    assert torch.equal(layer.selector.filter_codes, torch.where(used, fresh, before))
    alsh.update_tables(layer)
    assert torch.equal(layer.selector.filter_codes, fresh)


def test_inactive_filters_get_no_gradient_but_do_decay():
    layer = ALSHConv2d(3, 8, 3, selector="l1")
    before = layer.weight.detach().clone()
    layer(torch.randn(2, 3, 5, 5)).sum().backward()
    idle = ~layer.active_mask[0]
    assert not layer.weight.grad[idle].any() and not layer.bias.grad[idle].any()
    torch.optim.SGD(layer.parameters(), lr=0.1, weight_decay=0.5).step()
    torch.testing.assert_close(layer.weight[idle], 0.95 * before[idle])


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16, torch.float64])
@pytest.mark.parametrize("selector", ["thesis", "vote", "oracle"])
def test_float_types(dtype, selector):
    layer, x = ALSHConv2d(3, 16, 3, selector=selector).to(dtype), torch.randn(2, 3, 6, 6).to(dtype)
    layer.update_tables()
    torch.testing.assert_close(layer(x), masked_dense(layer, x))


def test_autocast_changes_the_precision_but_not_the_choice():
    layer, x = ALSHConv2d(8, 64, 3, selector="vote"), torch.randn(2, 8, 9, 9)
    layer(x)
    mask = layer.active_mask
    with torch.autocast("cpu", torch.bfloat16):
        out = layer(x)
        torch.testing.assert_close(out, masked_dense(layer, x))
    assert out.dtype == torch.bfloat16 and torch.equal(layer.active_mask, mask)


@pytest.mark.parametrize("selector", alsh.nn.selectors.SELECTORS)
def test_under_autocast_a_layer_takes_the_half_precision_output_of_another(selector):
    x = torch.randn(40, 8, 6, 6).bfloat16()
    layer = ALSHConv2d(8, 16, 3, selector=selector)
    with torch.autocast("cpu", torch.bfloat16):
        if layer.selector.needs_calibration:
            model = nn.Sequential(nn.Conv2d(8, 8, 1), layer)
            for _ in range(2):  # a refit measures the responses in another way
                alsh.calibrate(model, x)
        torch.manual_seed(1)  # redrawn draws from it
        layer(x).sum().backward()
    mask = layer.active_mask
    torch.manual_seed(1)
    layer(x.float())
    assert torch.equal(layer.active_mask, mask) and layer.weight.grad.any()


def test_unbatched_and_empty_batches():
    layer, x = ALSHConv2d(3, 16, 3), torch.randn(3, 6, 6)
    assert torch.equal(layer(x), layer(x[None])[0])
    assert layer(torch.zeros(0, 3, 6, 6)).shape == (0, 16, 4, 4)


def test_built_on_the_meta_device_and_then_loaded():
    source, x = ALSHConv2d(3, 16, 3), torch.randn(1, 3, 6, 6)
    layer = ALSHConv2d(3, 16, 3, device="meta").to_empty(device="cpu")
    layer.load_state_dict(source.state_dict())
    assert torch.equal(layer(x), source(x))


@pytest.mark.parametrize("selector", ["thesis", "vote", "random"])
def test_state_dict_copy_and_pickle_keep_the_choice(selector):
    layer, x = ALSHConv2d(3, 32, 3, selector=selector, seed=1).eval(), torch.randn(2, 3, 8, 8)
    expected = layer(x)
    other = ALSHConv2d(3, 32, 3, selector=selector, seed=2)
    other.load_state_dict(layer.state_dict())
    for twin in (layer, other, copy.deepcopy(layer), pickle.loads(pickle.dumps(layer))):
        assert torch.equal(twin(x), expected)


def test_a_newer_state_dict_is_refused():
    layer = ALSHConv2d(3, 4, 3)
    with pytest.raises(ValueError, match="format version 99"):
        layer.load_state_dict(layer.state_dict() | {"format_version": torch.tensor(99)})


def test_from_conv_copies_the_weights_and_leaves_the_generator_alone():
    conv = nn.Conv2d(3, 8, 3)
    before = torch.get_rng_state()
    layer = ALSHConv2d.from_conv(conv, "vote", seed=5)
    layer(torch.ones(1, 3, 20, 20))
    assert torch.equal(torch.get_rng_state(), before)
    assert torch.equal(layer.weight, conv.weight) and torch.equal(layer.bias, conv.bias)
    assert type(conv) is nn.Conv2d and layer.weight.data_ptr() != conv.weight.data_ptr()


def test_an_empty_active_set_gives_zeros_and_zero_gradients():
    layer = ALSHConv2d(3, 4, 3)
    layer.selector.filter_codes.zero_()  # all-zero patches vote for the last bucket
    out = layer(torch.zeros(2, 3, 5, 5))
    out.sum().backward()
    assert out.shape == (2, 4, 3, 3)
    assert not out.any() and not layer.active_mask.any() and not layer.weight.grad.any()


@pytest.mark.parametrize("selector", ["thesis", "vote", "oracle"])
@pytest.mark.parametrize("filters", [1, 16])
def test_zero_and_nan_input(selector, filters):
    layer, zeros = ALSHConv2d(3, filters, 3, selector=selector), torch.zeros(2, 3, 5, 5)
    torch.testing.assert_close(layer(zeros), masked_dense(layer, zeros))
    assert layer(zeros + torch.nan).isnan().any()


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"bits": 0}, "bits must be an integer from 1 to 16, not 0"),
        ({"tables": 2.5}, "tables must be an integer"),
        ({"probes": True}, "probes must be an integer of at least 1"),
        ({"selector": "vote", "keep": 0}, r"keep must be a number in \(0, 1\]"),
        ({"selector": "vote", "keep": float("nan")}, "keep must be"),
        ({"keep": 0.5}, "thesis selector has no setting 'keep'"),
        ({"selector": "best"}, "selector must be one of thesis, vote"),
        ({"family": "x"}, "family must be one of sign-alsh"),
        ({"selector": alsh.selectors.Vote(), "keep": 0.5}, "carries its own settings"),
        ({"groups": 2}, "groups must be 1"),
        ({"seed": -1}, "seed must be"),
    ],
)
def test_wrong_settings_are_named(settings, message):
    with pytest.raises(ValueError, match=message):
        ALSHConv2d(4, 8, 3, **settings)


@pytest.mark.parametrize(
    ("shape", "message"), [((1, 2, 5, 5), r"\(N, 3, H"), ((1, 3, 2, 2), "smaller")]
)
def test_wrong_input_is_named(shape, message):
    with pytest.raises(ValueError, match=message):
        ALSHConv2d(3, 8, 3)(torch.zeros(shape))
