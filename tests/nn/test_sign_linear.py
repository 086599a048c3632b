"""`LSHLinear` with sign codes, against the dense layer."""

import copy
import pickle

import pytest
import torch
from helpers import ROOT
from torch import nn
from torch.nn import functional as F

import alsh
from alsh import _extension

pytestmark = pytest.mark.skipif(not _extension.native, reason="without the kernel it runs dense")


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
    for x, why in [(inputs(40)[None], "prompt"), (broken, "not finite"), (inputs(0), "faster")]:
        torch.testing.assert_close(layer(x), dense(x), equal_nan=True)
        assert why in layer.why_dense
    layer.candidates = 15000
    x = inputs(1)
    assert layer(x).equal(dense(x)) and "faster" in layer.why_dense
    with torch.enable_grad():
        for each in layers:
            F.cross_entropy(each(x), torch.tensor([3])).backward()
    assert layer.weight.grad.equal(dense.weight.grad) and "gradients" in layer.why_dense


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
