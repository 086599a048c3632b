"""Whole graphs in the engine: what is fused, fixed sets made small, and the choice of kernels."""

import copy
import json
import pickle
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch
import torchvision
from helpers import ROOT, assert_near
from torch import nn
from torch.nn import functional as F

import alsh
from alsh.inference.probe import like_a_photo
from alsh.inference.static.region import Region
from alsh.runtime.ops import Conv

pytestmark = pytest.mark.usefixtures("form")


class Blocks(nn.Module):
    """A stem, a residual block, a concatenation, an inverted bottleneck with a gate, and a head."""

    def __init__(self):
        super().__init__()
        self.stem = nn.Conv2d(3, 20, 5, 2, 2)
        self.inner, self.outer = nn.Conv2d(20, 12, 1), nn.Conv2d(12, 20, 3, padding=1)
        self.left, self.right = nn.Conv2d(20, 9, 1), nn.Conv2d(20, 15, 3, padding=1)
        self.mix, self.each = nn.Conv2d(24, 24, 1), nn.Conv2d(24, 24, 3, 2, 1, groups=24)
        self.gate, self.head = nn.Conv2d(24, 24, 1), nn.Linear(24, 5)

    def forward(self, x):
        x = F.max_pool2d(F.relu(self.stem(x)), 3, 2, ceil_mode=True)
        x = F.relu(x + self.outer(F.relu(self.inner(x))))
        x = torch.cat([F.relu(self.left(x)), F.relu(self.right(x))], 1)
        x = F.hardswish(self.each(F.relu6(self.mix(x))))
        x = x * torch.sigmoid(self.gate(F.adaptive_avg_pool2d(x, 1)))
        return self.head(x.mean((2, 3)))


def regions(fast):
    return [module for module in fast.modules() if isinstance(module, Region)]


def images(count, side=36):
    return torch.randn(count, 3, side, side)


def test_one_program_runs_it_all_with_additions_and_activations_fused():
    model = Blocks().eval()
    fast = alsh.optimize(model, images(1))
    (region,) = regions(fast)
    others = [type(op).__name__ for op in region.ops if not isinstance(op, Conv)]
    assert others == ["Concat", "AdaptiveMean", "Map", "AdaptiveMean", "Flatten"]
    last = images(2).contiguous(memory_format=torch.channels_last)
    for x in (images(1), images(70), images(3, 49), last, images(2, 72)[:, :, ::2, 1::2]):
        assert_near(fast(x), model(x), 1e-4)
    assert fast(images(0)).shape == (0, 5)


def test_fixed_sets_shrink_their_readers_and_are_filled_only_for_an_addition():
    layers = ["inner", "outer", "left", "right"]
    model, x = alsh.convert(Blocks().eval(), "l1", keep=0.5, layers=layers), images(2)
    fast = alsh.optimize(model, x)
    shapes = {op.name: tuple(op.weight.shape[:2]) for op in regions(fast)[0].convolutions}
    assert (shapes["inner"], shapes["outer"], shapes["mix"]) == ((6, 20), (10, 6), (24, 4 + 8))
    assert list(fast.notes) == ["outer"]
    assert_near(fast(x), model(x), 1e-4)


@pytest.mark.quick_cases(2)
@pytest.mark.parametrize("name", ["shufflenet_v2_x0_5", "squeezenet1_1"])
def test_a_real_network_is_one_region(name):
    model = torchvision.models.get_model(name, num_classes=7).eval()
    fast, x = alsh.optimize(model, images(1, 64)), images(2, 64)
    assert len(regions(fast)) == 1
    assert_near(fast(x), model(x), 1e-4)


def test_copies_and_threads_give_the_same_bits():
    fast, batches = alsh.optimize(Blocks().eval(), images(1)), [images(n) for n in (1, 2, 3) * 3]
    expected = [fast(x) for x in batches]
    for twin in (fast, copy.deepcopy(fast), pickle.loads(pickle.dumps(fast))):
        with ThreadPoolExecutor(3) as pool:
            assert all(map(torch.equal, pool.map(twin, batches), expected))


def test_saved_kernels_repeat_the_outputs_bit_for_bit(tmp_path):
    model, x = Blocks().eval(), images(2)
    pins = {"outer": "winograd 6", "right": "sparse 16x8", "stem": "direct"}
    fast = alsh.optimize(model, x, kernels=pins)
    assert pins.items() <= fast.kernels.items() and "winograd 6" in str(fast.kernels)
    fast.kernels.save(tmp_path / "kernels.json")
    again = alsh.optimize(model, torch.zeros_like(x), kernels=tmp_path / "kernels.json")
    assert again.kernels == fast.kernels and torch.equal(again(x), fast(x))
    ways = [alsh.optimize(model.stem, x, kernels={"0": k})(x) for k in ("direct", "winograd 6")]
    assert not torch.equal(*ways)
    stored = alsh.optimize(model, x, kernels=ROOT / "tests/fixtures/kernels-v1/kernels.json")
    assert pins.items() <= stored.kernels.items()


@pytest.mark.parametrize(
    ("pins", "cause"),
    [
        ({"stem": "abacus"}, "is no kernel"),
        ({"stern": "direct"}, "native layers are: stem"),
        ({"inner": "winograd 6"}, "inner cannot run as winograd 6"),
        ('{"kind": "alsh kern', "damaged"),
        ("[]", "not a file of kernels"),
        (json.dumps({"kind": "alsh kernels", "format_version": 3}), "Upgrade alsh"),
    ],
)
def test_bad_pins_name_the_cause(pins, cause, tmp_path):
    if isinstance(pins, str):
        (tmp_path / "pins").write_text(pins)
        pins = tmp_path / "pins"
    with pytest.raises(ValueError, match=cause):
        alsh.optimize(Blocks().eval(), images(1), kernels=pins)


def test_kernels_follow_the_zeros_of_a_photo_and_not_of_a_blank_example():
    def kernel(bias, **settings):
        layers = [nn.Conv2d(3, 32, 1, bias=False), nn.Conv2d(32, 32, 1), nn.Conv2d(32, 64, 1)]
        layers[1].weight.data.abs_()
        layers[1].bias.data.fill_(bias)
        model = nn.Sequential(layers[0], nn.ReLU(), layers[1], nn.ReLU(), layers[2])
        return alsh.optimize(model, torch.zeros(1, 3, 12, 12), **settings).kernels["4"]

    # Too small to be timed, so the estimate decides. On the blank example all inputs are zero.
    assert kernel(-0.01) == "direct"
    assert kernel(-99).startswith(("sparse", "paired"))
    assert kernel(-99, skip_zeros=False) == "direct"


def test_only_blank_and_noisy_examples_are_replaced():
    smooth = F.interpolate(images(1, 8), scale_factor=8, mode="bilinear")
    assert like_a_photo(smooth) is smooth
    for x in (torch.zeros(2, 3, 64, 64), images(2, 64)):
        drawn = like_a_photo(x)
        neighbours = torch.stack([drawn[..., 1:].flatten(), drawn[..., :-1].flatten()])
        assert drawn.shape == x.shape and neighbours.corrcoef()[0, 1] > 0.6


def test_summary_has_a_column_for_products_whose_input_is_not_zero():
    model, x = nn.Sequential(nn.Conv2d(3, 8, 3), nn.ReLU(), nn.Conv2d(8, 4, 1)), images(3, 10)
    share = float((model[:2](x) != 0).float().mean())
    for backend in ("native", "torch"):
        summary = alsh.summary(model, x, backend)
        assert [row.macs for row in summary.layers] == [64 * 8 * 27, 64 * 4 * 8]
        assert summary.nonzero_macs == pytest.approx(64 * 8 * 27 + 64 * 32 * share, rel=1e-3)
        assert all(row.seconds > 0 for row in summary.layers) and "non-zero" in str(summary)


def test_a_value_passes_from_one_region_to_a_later_one():
    class Residual(nn.Module):
        def __init__(self):
            super().__init__()
            self.first, self.second = nn.Conv2d(3, 4, 1), nn.Conv2d(4, 4, 1)

        def forward(self, x):
            x = self.first(x)
            return self.second(x.softmax(1)) + x

    model, x = Residual().eval(), torch.randn(2, 3, 5, 5)
    fast = alsh.optimize(model, x)
    assert sum(isinstance(module, Region) for module in fast.modules()) == 2 and not fast.notes
    assert_near(fast(x), model(x))


def test_a_layer_that_hashes_takes_its_pinned_kernel():
    model, x = alsh.convert(nn.Sequential(nn.Conv2d(3, 32, 3)), "vote").eval(), images(2)
    fast = alsh.optimize(model, x, kernels={"0": "sparse 32x3"})
    assert fast.kernels == {"0": "sparse 32x3"}
    assert_near(fast(x), model(x), 1e-4)
