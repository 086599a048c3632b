"""`LSHLinear` with sign codes, against the dense layer."""

import copy
import pickle

import pytest
import torch
from helpers import ROOT
from torch import nn
from torch.nn import functional as F

import alsh
from alsh._base import extension

pytestmark = pytest.mark.skipif(not extension.native, reason="without the kernel it runs dense")


def inputs(count):
    return torch.randn(count, 96) * 0.95 ** torch.arange(96) + 0.1


@pytest.fixture(scope="module")
def calibrated():
    torch.manual_seed(0)
    dense = nn.Linear(96, 20011)
    return dense, alsh.LSHLinear.from_linear(dense, calibration=inputs(1200), top=5, recall=0.95)


@pytest.fixture
def layers(calibrated):
    with torch.no_grad():
        yield copy.deepcopy(calibrated)


def assert_hashed(layer, x, exact, tolerance=1e-5):
    out = layer(x)
    assert layer.why_dense is None and out.dtype == exact.dtype
    is_exact = (out - exact).abs() <= tolerance
    assert (is_exact.sum(-1) >= layer.candidates).all() and is_exact.float().mean() < 0.5
    assert is_exact.gather(-1, out.topk(5).indices).all()
    return out


def test_it_meets_its_recall_on_new_inputs_and_estimates_the_rest(layers):
    (dense, layer), x = layers, inputs(400)
    exact = dense(x)
    out = torch.cat(
        [assert_hashed(layer, x[i : i + 2], exact[i : i + 2]) for i in range(0, 400, 2)]
    )
    found = (
        (out.topk(5).indices[:, :, None] == exact.topk(5).indices[:, None]).any(1).float().mean()
    )
    assert 0.94 < found < 0.99 and 0.95 <= layer.calibration.recall < 0.98
    assert layer.candidates == layer.calibration.candidates < 200
    assert (out - exact).std() < 0.5 * exact.std()
    assert_hashed(layer, x[:2, None], exact[:2, None])


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16])
def test_half_precision(layers, dtype):
    dense, layer = (each.to(dtype) for each in layers)
    x = inputs(2).to(dtype)
    exact = F.linear(x.float(), dense.weight.float(), dense.bias.float()).to(dtype)
    born_half = alsh.LSHLinear.from_linear(dense, calibration=inputs(600).to(dtype))
    for each in (layer, born_half):
        out = assert_hashed(each, x, exact, 0.008)
        assert out.amax(1).equal(exact.amax(1))


def test_it_runs_dense_and_says_why(layers):
    dense, layer = layers
    broken = inputs(2)
    broken[1, 5] = torch.nan
    for x, why in [(inputs(2)[None], "prompt"), (broken, "not finite"), (inputs(0), "faster")]:
        torch.testing.assert_close(layer(x), dense(x), equal_nan=True)
        assert why in layer.why_dense
    layer.candidates = 15000
    x = inputs(1)
    assert layer(x).equal(dense(x)) and "faster" in layer.why_dense
    with torch.enable_grad():
        for each in layers:
            F.cross_entropy(each(x), torch.tensor([3])).backward()
    assert layer.weight.grad.equal(dense.weight.grad) and "gradients" in layer.why_dense


@pytest.mark.slow
@pytest.mark.filterwarnings("error::UserWarning")
def test_it_compiles_as_it_is_and_exports_as_dense(layers):
    (dense, layer), x = layers, inputs(1)
    assert torch.compile(layer, backend="eager")(x).equal(layer(x))
    torch.testing.assert_close(torch.export.export(layer, (x,)).module()(x), dense(x))


def test_the_codes_follow_the_weights(layers):
    (dense, layer), x = layers, inputs(2)
    layer(x)
    for each in layers:
        each.weight.copy_(each.weight.roll(1000, 0))
        each.bias[:50] = -torch.inf
    assert layer(x).argmax(1).equal(dense(x).argmax(1)) and layer.why_dense is None
    assert (layer(x)[:, :50] == -torch.inf).all() and not layer(x).isnan().any()
    layer.weight[777, 0] = torch.nan
    assert layer(x)[:, 777].isnan().all()


def answers(layer, x):
    """The largest outputs' places, within decoding and from a lone call."""
    with alsh.decoding():
        deferred = layer(x).argmax(1)
    assert layer.why_dense is None
    return deferred.tolist(), layer(x).argmax(1).tolist()


def raise_a_row(layer, x):
    layer.weight.data[4321] = x[0] / 2


def raise_a_bias(layer, x):
    layer.bias.detach().numpy()[4321] = 9


def add_rows(layer, x):
    layer.weight.data = torch.cat([layer.weight.data, torch.zeros(99, 96), x / 2])
    layer.bias.data = F.pad(layer.bias.data, (0, 100))


def drop_the_best_row(layer, x):
    best = int(F.linear(x, layer.weight, layer.bias).argmax())
    layer.weight.data, layer.bias.data = layer.weight.data[:best], layer.bias.data[:best]


def load_weights_beside_old_codes(layer, x):
    state = copy.deepcopy(layer.state_dict())
    state["weight"][4321] = x[0] / 2
    layer.load_state_dict(state)


@pytest.mark.parametrize("mask", [0, -1e9])
@pytest.mark.parametrize(
    "change",
    [raise_a_row, raise_a_bias, add_rows, drop_the_best_row, load_weights_beside_old_codes],
)
def test_changes_that_pytorch_does_not_count_are_seen(layers, change, mask):
    layer, x = layers[1], inputs(1)
    layer.bias[:200] += mask
    layer.bias[19000] += 3
    assert answers(layer, x) == ([19000], [19000])
    change(layer, x * 3)
    best = F.linear(x, layer.weight, layer.bias).argmax(1).tolist()
    assert answers(layer, x) == (best, best) and best != [19000]
    assert layer.out_features == len(layer.weight) == layer(x).shape[1]


def test_lone_calls_see_a_general_change_at_once_and_any_row_in_turn(layers):
    layer, x = layers[1], inputs(1)
    layer(x)
    layer.weight.data.neg_()
    assert layer(x).argmax() == F.linear(x, layer.weight, layer.bias).argmax()
    layer.weight.data[10_050] = x[0]
    assert layer(x).argmax() != 10_050
    assert any(layer(x).argmax() == 10_050 for _ in range(20011 // 32))


def test_a_change_in_inference_mode_is_seen(calibrated):
    with torch.inference_mode():
        layer, x = copy.deepcopy(calibrated[1]), inputs(1)
        layer(x)
        add_rows(layer, x)
        assert answers(layer, x) == ([20110], [20110])
        layer.weight[5] = x[0]
        assert answers(layer, x) == ([5], [5])


@pytest.mark.parametrize("sparse", [True, False], ids=["accumulation", "momentum and decay"])
def test_every_neuron_that_a_step_moves_is_encoded_again(sparse):
    layer = alsh.LSHLinear(32, 3000, keep=0.005, output=True, sparse=sparse, method="signs")
    extras = {} if sparse else {"momentum": 0.9, "weight_decay": 0.01}
    optimizer, x = torch.optim.SGD(layer.parameters(), 20, **extras), torch.randn(3, 8, 32)
    for _ in range(2):
        optimizer.zero_grad()
        for some in x:
            layer.cross_entropy(some, torch.randint(3000, (8,))).backward()
        optimizer.step()
    fresh = copy.deepcopy(layer)
    fresh.signs._encode_all(fresh, fresh.signs._maps())
    assert layer.select(x.flatten(0, 1)).item.equal(fresh.select(x.flatten(0, 1)).item)


@pytest.mark.parametrize("method", ["tables", "signs"])
def test_a_hidden_layer_follows_a_resized_weight(method):
    layer, x = alsh.LSHLinear(8, 100, bias=False, method=method).eval(), torch.randn(1, 8)
    layer(x)
    layer.weight.data = torch.cat([layer.weight.data, x])
    assert layer(x).argmax() == 100


def test_its_state_and_pickles_need_no_calibration_data(layers):
    (_, layer), x = layers, inputs(2)
    with torch.inference_mode():
        other = alsh.LSHLinear.from_linear(
            nn.Linear(96, 20011), calibration=inputs(300), top=5, recall=0.5
        )
        other(x)
        other.load_state_dict(layer.state_dict())
        assert other(x).equal(layer(x))
    assert pickle.loads(pickle.dumps(layer))(x).equal(layer(x))
    assert layer.signs.recent is None


def test_bad_calibration_is_refused():
    dense = nn.Linear(96, 300)
    for calibration, message in [
        (inputs(100).repeat(9, 1), "200 distinct inputs of the layer, and got 100"),
        ([], "got 0"),
        (inputs(300).log(), "inputs hold NaN"),
        (torch.zeros(300, 5), r"shape \(\.\.\., 96\)"),
    ]:
        with pytest.raises(ValueError, match=message):
            alsh.LSHLinear.from_linear(dense, calibration=calibration)
    with pytest.warns(UserWarning, match="too few to show"):
        alsh.LSHLinear.from_linear(dense, calibration=inputs(200), top=1)
    dense.weight.data[0, 0] = torch.inf
    with pytest.raises(ValueError, match="weights hold NaN"):
        alsh.LSHLinear.from_linear(dense, calibration=inputs(300))


def test_a_hidden_layer_equals_masked_dense_with_its_gradients():
    layer, x = alsh.LSHLinear(96, 500, keep=0.1, method="signs"), inputs(30).requires_grad_()
    layer.update_tables(inputs(500))
    out, exact = layer(x), F.linear(x, layer.weight, layer.bias)
    assert (out != 0).sum(1).tolist() == [50] * 30
    assert (out.gather(1, exact.topk(10).indices) != 0).float().mean() > 0.97
    given = [x, layer.weight, layer.bias]
    ours, theirs = (torch.autograd.grad(y.square().sum(), given) for y in (out, exact * (out != 0)))
    torch.testing.assert_close(ours, theirs, atol=1e-4, rtol=1e-4)


def test_training_follows_the_full_loss_learns_and_resumes():
    def make():
        return alsh.LSHLinear(
            32, 3000, keep=0.005, output=True, sparse=True, method="signs", seed=0
        )

    def step(layer, x, labels):
        layer.zero_grad()
        (loss := layer.cross_entropy(x, labels)).backward()
        torch.optim.SGD(layer.parameters(), 3).step()
        return loss.item()

    centres, layer = torch.randn(100, 32), make()
    batches = [
        (centres[y] + 0.3 * torch.randn(64, 32), 30 * y) for y in torch.randint(100, (45, 64))
    ]
    full = F.cross_entropy(F.linear(batches[0][0], layer.weight, layer.bias), batches[0][1])
    losses = [step(layer, *batch) for batch in batches[:35]]
    assert losses[0] == pytest.approx(full.item(), abs=0.05)
    (resumed := make()).load_state_dict(layer.state_dict())
    assert [step(resumed, *b) for b in batches[35:]] == [step(layer, *b) for b in batches[35:]]
    found = layer.eval().select(centres)
    assert (found.item == 30 * found.query).sum() >= 99


def test_the_sample_of_a_state_dict():
    saved = torch.load(ROOT / "tests/fixtures/signs-v1/outputs.pt", weights_only=True)
    layer = alsh.LSHLinear(4, 70, keep=0.1, method="signs").eval()
    layer.load_state_dict(saved["state"])
    torch.testing.assert_close(layer(saved["x"]), saved["output"])
