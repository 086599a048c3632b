"""Preparing a model must not disturb the process: its other threads, its forks or its memory."""

import math
import pickle
import random
import subprocess
import sys
import threading
import warnings
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import numpy as np
import pytest
import torch
from helpers import BACKENDS, ROOT, assert_near
from tiny_classifier import images, network
from torch import fx, nn

import alsh
from alsh.graph.tracing import UntraceableError, trace
from alsh.runtime import schedule

SAMPLE = ROOT / "tests/fixtures/accelerated-v2/accelerated.pt"
VISITORS = []


class Visited(nn.Module):
    """In the middle of each of its calls, traced ones too, another thread does some work."""

    def __init__(self):
        super().__init__()
        self.layers, self.scale = network(), nn.Parameter(torch.ones(()))

    def forward(self, x):
        visit()
        return self.layers(x) * self.scale / math.sqrt(x.shape[1])


def visit():
    for work in VISITORS:
        with ThreadPoolExecutor(1) as pool:
            pool.submit(work).result()


@pytest.fixture
def meanwhile():
    yield VISITORS.append
    VISITORS.clear()


def prepare_in_every_way(tmp_path):
    model, x = Visited().eval(), images(4)
    alsh.convert(alsh.fold_batchnorm(model, x), "fixed", calibration=x, repair=True)
    alsh.save(fast := alsh.optimize(model, x), tmp_path / "fast.pt")
    assert fast.form is not None and not fast.parts
    assert_near(alsh.load(tmp_path / "fast.pt", model)(x), model(x), 1e-4)


def process_state():
    methods = (nn.Module.__call__, nn.Module.__getattr__, sys.modules["math"].sqrt)
    precision = (
        torch.backends.mkldnn.conv.fp32_precision,
        torch.backends.mkldnn.matmul.fp32_precision,
    )
    return methods, precision, list(warnings.filters), torch.get_num_threads()


def test_other_threads_see_no_change_and_their_models_work(meanwhile, tmp_path, request):
    switch = torch.backends.mkldnn.matmul
    request.addfinalizer(partial(setattr, switch, "fp32_precision", switch.fp32_precision))
    plain, x = network(), images(2)
    fast, before, seen = alsh.optimize(plain, x), None, []
    switch.fp32_precision = "bf16"
    torch.set_num_threads(2)
    prepare_in_every_way(tmp_path)  # imports that PyTorch makes on first use add filters
    before, expected = process_state(), plain(x)
    meanwhile(lambda: seen.append((process_state(), plain(x), fast(x))))
    prepare_in_every_way(tmp_path)
    assert len(seen) > 20
    for state, *outputs in seen:
        assert state == before
        assert_near(torch.stack(outputs), expected.expand(2, -1, -1), 0.05)


def test_other_threads_random_numbers_are_not_rewound(meanwhile, tmp_path):
    drawn = []
    meanwhile(
        lambda: drawn.extend(
            [torch.rand(2).double().sum().item(), random.random(), np.random.rand()]
        )
    )
    stop = threading.Event()
    threading.Thread(target=stop.wait).start()  # as in a server, whose threads outlive the call
    try:
        prepare_in_every_way(tmp_path)
    finally:
        stop.set()
    assert len(set(drawn)) == len(drawn) > 60


def test_the_traced_model_itself_still_answers_other_threads(meanwhile):
    model, x, seen = Visited().eval(), images(2), []
    meanwhile(lambda: seen.append(model.layers(x) * model.scale))
    graph = trace(model)
    VISITORS.clear()
    assert torch.equal(seen[0], model.layers(x))
    assert graph.code.replace("x0", "x").count("=") == fx.symbolic_trace(model).code.count("=")
    assert torch.equal(graph(x), model(x)) and "_compiled_call_impl" not in vars(model.layers)


def test_a_layer_that_is_no_submodule_is_not_traced_through():
    class Hidden(nn.Module):
        def forward(self, x, layers=(nn.ReLU(),)):  # noqa: B008
            return layers[0](x)

    with pytest.raises(UntraceableError, match="not installed as a submodule"):
        trace(Hidden())


def test_several_threads_load_and_unpickle_at_once():
    x, before = images(2), process_state()[0]
    fast = alsh.load(SAMPLE, network())
    ways = [partial(alsh.load, SAMPLE, network()), partial(pickle.loads, pickle.dumps(fast))]
    with ThreadPoolExecutor(4) as pool:
        outputs = list(pool.map(lambda make: make()(x), ways * 4))
    assert all(torch.equal(out, fast(x)) for out in outputs) and process_state()[0] == before


FORKING = """
import os, signal, sys, torch, alsh
from tiny_classifier import network

def child_answers():
    if (child := os.fork()) == 0:
        signal.alarm(60)
        os._exit(not torch.equal(fast(x), expected) or torch.get_num_threads() != 2)
    return os.waitpid(child, 0)[1] == 0

torch.set_num_threads(1)
x, model, load = torch.randn(2, 3, 96, 96), network(), alsh.load
expected = load(sys.argv[1], model)(x)  # on one thread, which starts no pool
torch.set_num_threads(2)
threads = os.listdir("/proc/self/task")
fast = load(sys.argv[1], model)
assert os.listdir("/proc/self/task") == threads and torch.get_num_threads() == 2
assert child_answers()
assert torch.equal(fast(x), expected)
assert len(os.listdir("/proc/self/task")) > 1
assert child_answers() and torch.equal(fast(x), expected)
"""


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="counts threads in /proc")
def test_loading_starts_no_thread_and_a_worker_answers_when_forked_before_or_after_calls(tmp_path):
    alsh.save(alsh.load(SAMPLE, network()), tmp_path / "fast.pt")  # with this CPU's kernels
    subprocess.run(
        [sys.executable, "-c", FORKING, tmp_path / "fast.pt"], check=True, cwd=ROOT / "tests"
    )


@pytest.mark.skipif("native" not in BACKENDS, reason="the arena is the native back end's")
def test_a_thread_keeps_no_arena_beyond_the_limit(monkeypatch):
    monkeypatch.setattr(schedule, "_MOST_KEPT", 50_000)
    model, large = network(), torch.randn(1, 3, 200, 200)
    fast = alsh.optimize(model, images(1))

    def serve():
        return fast(large), fast(images(1)), len(schedule._arena.memory)

    with ThreadPoolExecutor(1) as pool:
        out, _, kept = pool.submit(serve).result()
    assert_near(out, model(large), 1e-4)
    assert 1 < kept <= 50_000
