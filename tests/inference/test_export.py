import os

import pytest
import torch
from helpers import BACKENDS, assert_near
from torch import nn

import alsh

pytestmark = pytest.mark.filterwarnings(
    "ignore::torch.jit.TracerWarning", "ignore::DeprecationWarning", "ignore::FutureWarning"
)


class Net(nn.Module):
    def __init__(self):
        super().__init__()
        self.a, self.b, self.c = nn.Conv2d(3, 8, 3), nn.Conv2d(8, 8, 3), nn.Conv2d(8, 8, 1)
        self.pool, self.linear = nn.MaxPool2d(2), nn.Linear(8 * 4, 4)

    def forward(self, x):
        y = self.b(self.a(x).relu())
        y += 1
        y = self.pool(self.c(y).relu())
        return self.linear(y.view(y.size(0), -1))


def images(count=2):
    return torch.randn(count, 3, 8, 8)


def converted(selector):
    data = images(8) if selector in ("fixed", "calibrated") else None
    return alsh.convert(Net(), selector, calibration=data).eval()


RECORDERS = {
    "jit.trace": torch.jit.trace,
    "export": lambda model, x: torch.export.export(model, (x,)).module(),
}


@pytest.mark.quick_cases(2)
@pytest.mark.parametrize("recorder", RECORDERS)
@pytest.mark.parametrize("selector", ["l1", "fixed"])
def test_fixed_filters_are_recorded(recorder, selector):
    model, x = converted(selector), images()
    for made in (model, alsh.optimize(model, x)):
        assert_near(RECORDERS[recorder](made, images())(x), model(x), 1e-5)


@pytest.mark.parametrize("recorder", RECORDERS)
def test_everything_else_is_refused_with_a_way_out(recorder):
    x, hashed = images(), converted("vote")
    sparse = nn.Sequential(nn.Flatten(), alsh.LSHLinear(192, 16)).eval()
    for model in (hashed, alsh.optimize(hashed, x), alsh.optimize(Net(), x, "torch"), sparse):
        with pytest.raises(RuntimeError, match=r"'fixed' or 'l1' selector|a plain Linear"):
            RECORDERS[recorder](model, x)


def test_scripting_is_refused():
    for model in (converted("l1"), alsh.optimize(Net(), images())):
        with pytest.raises(RuntimeError, match="cannot be scripted"):
            torch.jit.script(model)


def test_a_traced_hadamard_transform_is_no_constant():
    layer, x = alsh.StructuredLinear(64, 8).requires_grad_(False), torch.randn(2, 64)
    assert_near(torch.jit.trace(layer, torch.randn(2, 64))(x), layer(x), 1e-5)


@pytest.mark.slow
def test_compile_gives_the_same_function_or_names_the_graph_break():
    model = converted("calibrated")
    for made in (model, *(alsh.optimize(model, images(), backend) for backend in BACKENDS)):
        torch.compiler.reset()
        with pytest.raises(Exception, match="compile with fullgraph=False"):
            torch.compile(made, backend="eager", fullgraph=True)(images())
        compiled = torch.compile(made, backend="eager")
        for x in (images(), images()):
            assert_near(compiled(x), model(x))


@pytest.mark.slow
@pytest.mark.parametrize("dynamo", [True, False])
def test_onnx_holds_a_plainly_smaller_network(dynamo, tmp_path):
    if not os.environ.get("CI"):  # which must not pass by skipping
        for package in ("onnx", "onnxruntime", "onnxscript"):
            pytest.importorskip(package)
    import onnx
    import onnxruntime

    model, path = converted("fixed"), str(tmp_path / "model.onnx")
    batch = {"dynamic_shapes": ({0: "batch"},)} if dynamo else {"dynamic_axes": {"x": {0: "batch"}}}
    for made in (model, alsh.optimize(model, images())):
        torch.onnx.export(made, (images(),), path, input_names=["x"], dynamo=dynamo, **batch)
        x = images(3)
        (out,) = onnxruntime.InferenceSession(path).run(None, {"x": x.numpy()})
        assert_near(torch.from_numpy(out), model(x), 1e-5)
    graph = onnx.load(path).graph
    constants = [node.attribute[0].t for node in graph.node if node.op_type == "Constant"]
    shapes = [tuple(weight.dims) for weight in (*graph.initializer, *constants)]
    assert {s for s in shapes if len(s) == 4} == {(4, 3, 3, 3), (4, 4, 3, 3), (4, 8, 1, 1)}
    assert [sorted(s) for s in shapes if len(s) == 2] == [[4, 16]]
    with pytest.raises(Exception, match=r"'fixed' or 'l1' selector"):
        torch.onnx.export(converted("vote"), (images(),), path, dynamo=dynamo)
