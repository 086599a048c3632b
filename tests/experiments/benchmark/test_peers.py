from importlib.util import find_spec

import pytest
import torch
from helpers import assert_near
from torch import nn

from alsh.experiments.benchmark.peers import Peers, checked_errors, installed
from alsh.experiments.benchmark.real_networks import load_network
from alsh.experiments.errors import UserError


@pytest.mark.parametrize(
    ("name", "sound", "broken"), [("openvino", 1.0001, 1.01), ("openvino-int8", 1.2, 1.6)]
)
def test_a_peer_that_is_too_far_off_is_refused(name, sound, broken):
    inputs = [(x, x) for x in torch.randn(3, 1, 3, 4, 4)]
    assert checked_errors({name: lambda x: x[0] * sound}, nn.Identity(), inputs)[name] > 0
    with pytest.raises(UserError, match=name):
        checked_errors({name: lambda x: x[0] * broken}, nn.Identity(), inputs)


@pytest.mark.skipif(not installed(["onnxruntime-int8"]), reason="needs the peers extra")
def test_an_int8_peer_rounds_and_stays_close():
    model = nn.Sequential(nn.Conv2d(3, 16, 3), nn.ReLU(), nn.Conv2d(16, 8, 3)).eval()
    images = torch.randn(8, 3, 12, 12)
    x = images[:1]
    out = torch.as_tensor(Peers(model, images).build("onnxruntime-int8", x, 1)((x, x)))
    assert_near(out, model(x), 0.05)
    assert (out - model(x)).abs().max() > 1e-4


def test_bf16_peers_run_only_where_the_cpu_has_it(monkeypatch):
    for has_it in (True, False):
        monkeypatch.setattr(torch.cpu, "_is_avx512_bf16_supported", lambda own=has_it: own)
        assert installed(["pytorch", "pytorch-bf16"]) == ["pytorch", "pytorch-bf16"][: 1 + has_it]
    model, x = nn.Linear(16, 8).eval(), torch.randn(2, 16)
    runner = Peers(model).build("pytorch-bf16", x, 1)
    assert 1e-4 < checked_errors({"pytorch-bf16": runner}, model, [(x, x)])["pytorch-bf16"] < 0.02


@pytest.mark.skipif(not find_spec("ncnn"), reason="needs the peers extra")
@pytest.mark.parametrize("name", ["resnet18", "mobilenet_v2", "shufflenet_v2_x0_5"])
def test_the_ncnn_export(name):
    x = torch.randn(2, 3, 64, 64)
    model = load_network(name, {"path": None, "note": None, "original_strides": False}, x).timed
    assert_near(torch.tensor(Peers(model).build("ncnn", x, 1)((x, x))), model(x))
