"""The one-call kernels of spinners and sketches, against the same modules in PyTorch."""

import copy
import pickle

import numpy as np
import pytest
import torch
from helpers import assert_near

from alsh._base import extension
from alsh.hashing import PROJECTIONS, make_projection
from alsh.sketch import RepresenterSketch

pytestmark = pytest.mark.skipif(not extension.native, reason="needs the native kernel")
FUSED = [name for name in PROJECTIONS if "hd1" in name] + ["fastfood", "circulant", "hankel"]


@pytest.fixture(params=list(extension.FORMS))
def form(request, monkeypatch):
    monkeypatch.setenv("ALSH_NATIVE_FORM", request.param)


@pytest.mark.parametrize("name", FUSED)
def test_a_fused_spinner_equals_its_blocks(name, form):
    for inputs, outputs in [(16, 16), (64, 150), (256, 7), (100, 128)][: 4 if "hd1" in name else 3]:
        spinner, x = make_projection(name, inputs, outputs), torch.randn(2, 3, inputs)
        assert spinner._fused() is not None
        assert_near(spinner(x), spinner(x.double()).float(), 1e-5)


def test_a_spinner_follows_its_buffers_and_still_pickles():
    x, other = torch.randn(32), make_projection("toeplitz-d2hd1", 32, 32, seed=1)
    for mode in (torch.no_grad, torch.inference_mode):
        with mode():
            spinner = make_projection("toeplitz-d2hd1", 32, 32)
            assert not spinner(x).equal(other(x))
            spinner.load_state_dict(other.state_dict())
            assert spinner(x).equal(other(x))
    other.chain[-1].values.mul_(2)
    assert_near(pickle.loads(pickle.dumps(other))(x), 2 * spinner(x), 1e-6)
    assert_near(other(x), 2 * spinner(x), 1e-6)


@pytest.mark.parametrize(("rows", "columns", "outputs", "bits"), [(1, 2, 1, 1), (77, 7, 3, 3)])
def test_a_sketch_reads_the_same_counters(rows, columns, outputs, bits, form):
    tensors = torch.randn(5, 12), torch.randn(rows, columns, outputs)
    sketch = RepresenterSketch(*tensors, task="multiclass", bits=bits, width=3.0, seed=0)
    x, answer = torch.randn(400, 11), sketch.for_numpy()
    expected = sketch.counters.flatten(0, 1)[sketch.slots(x)].mean(1)
    assert sketch._kernel() is not None
    # A point on a bucket's edge may be rounded to either side.
    assert torch.isclose(sketch(x), expected, atol=1e-6).float().mean() > 0.99
    assert np.array_equal(answer(x.numpy()), sketch(x)) and np.allclose(
        answer(x.tolist()), sketch(x)
    )
    far = 1e9 * x  # its hashes are beyond the kernel
    assert_near(sketch(far), sketch.counters.flatten(0, 1)[sketch.slots(far)].mean(1), 1e-6)
    for query in (copy.deepcopy(sketch), answer):
        with pytest.raises(ValueError, match="NaN"):
            query(x.log() if query is not answer else x.log().numpy())
    with pytest.raises(ValueError, match="11 features"):
        answer(np.zeros((2, 3), np.float32))
