"""Serves two models from a preforking gunicorn on loopback, and checks every answer and the memory.

Usage: python .ci/soak.py [SECONDS]. gunicorn imports this file too, for `application`.
"""

import json
import os
import random
import socket
import statistics
import subprocess
import sys
import tempfile
import time
from collections import Counter
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from http.client import HTTPConnection
from pathlib import Path
from typing import Any

import psutil
import torch
from torch import Tensor, nn

import alsh

SIZES = [(32, 32), (47, 61), (64, 64), (96, 128), (131, 97), (224, 224)]
LARGE = (1200, 1600)
CLIENTS, PAUSE = 4, 0.25
SWAP_SECONDS, LARGE_SECONDS = 5, 20
MOST_GROWTH_MB = 20  # from the second quarter to the last


def network() -> nn.Module:
    blocks = [
        (nn.Conv2d(inputs, outputs, 3, stride, 1), nn.BatchNorm2d(outputs), nn.ReLU())
        for inputs, outputs, stride in ((3, 16, 1), (16, 32, 2), (32, 32, 2))
    ]
    head = nn.AdaptiveAvgPool2d(2), nn.Flatten(), nn.Linear(128, 10)
    return nn.Sequential(*(layer for block in blocks for layer in block), *head).eval()


def image(height: int, width: int) -> Tensor:
    return torch.randn(1, 3, height, width, generator=torch.Generator().manual_seed(height))


def application(folder: str) -> Callable[..., list[bytes]]:
    """Loads and calls the first model before the workers are forked."""
    torch.set_num_threads(2)
    current = [(0, alsh.load(f"{folder}/0.pt", network()))]
    current[0][1](image(224, 224))

    def serve(request: dict[str, Any], start_response: Callable[..., Any]) -> list[bytes]:
        version, model = current[0]
        answer: dict[str, Any] = {"version": version}
        if request["PATH_INFO"] == "/swap":
            current[0] = 1 - version, alsh.load(f"{folder}/{1 - version}.pt", network())
        else:
            size = map(int, request["PATH_INFO"].split("/")[1:])
            answer["logits"] = model(image(*size)).tolist()
        start_response("200 OK", [("Content-Type", "application/json")])
        return [json.dumps(answer).encode()]

    return serve


def ask(port: int, path: str) -> Any:
    connection = HTTPConnection("127.0.0.1", port, timeout=120)
    try:
        connection.request("GET", path)
        return json.load(connection.getresponse())
    finally:
        connection.close()


@torch.no_grad()
def soak(seconds: float, folder: str) -> None:
    torch.set_num_threads(1)
    torch.manual_seed(0)
    models = [network(), network()]
    expected = {size: [model(image(*size)) for model in models] for size in (*SIZES, LARGE)}
    for version, model in enumerate(models):
        alsh.save(alsh.optimize(model, image(64, 64)), f"{folder}/{version}.pt")

    def predict(size: tuple[int, int]) -> str:
        answer = ask(port, f"/{size[0]}/{size[1]}")
        wanted = expected[size][answer["version"]]
        torch.testing.assert_close(torch.tensor(answer["logits"]), wanted, atol=1e-4, rtol=0)
        return f"right answers of model {answer['version']}"

    def repeat(pause: float, work: Callable[[], Any]) -> list[Any]:
        results = []
        while time.monotonic() + pause < end:
            time.sleep(pause)
            results.append(work())
        return results

    def resident_mb() -> float:
        return max(worker.memory_info().rss for worker in workers) / 1e6

    with socket.create_server(("127.0.0.1", 0)) as listener:
        port, handle = listener.getsockname()[1], listener.fileno()
        options = ["--preload", "--workers=2", "--threads=4", f"--bind=fd://{handle}"]
        command = [sys.executable, "-m", "gunicorn", *options, f"soak:application({folder!r})"]
        quiet = os.environ | {"OMP_WAIT_POLICY": "passive", "HOME": folder}
        quiet["MALLOC_MMAP_THRESHOLD_"] = str(2**22)  # docs/serving.md says why
        server = subprocess.Popen(command, cwd=Path(__file__).parent, pass_fds=[handle], env=quiet)
    try:
        for _ in range(20):
            predict(SIZES[0])
        time.sleep(1)
        workers, end = psutil.Process(server.pid).children(), time.monotonic() + seconds
        with ThreadPoolExecutor(CLIENTS + 2) as pool:
            jobs = [(PAUSE, lambda: predict(random.choice(SIZES)))] * CLIENTS
            jobs += [(LARGE_SECONDS, lambda: predict(LARGE))]
            jobs += [(SWAP_SECONDS, lambda: ask(port, "/swap") and "swaps")]
            running = [pool.submit(repeat, *job) for job in jobs]
            memory = repeat(seconds / 100, resident_mb)
            counts = Counter(result for job in running for result in job.result())
        assert len(workers) == 2 and all(w.is_running() for w in workers), "a worker died"
    finally:
        server.terminate()
        server.wait()
    quarter = len(memory) // 4
    medians = [round(statistics.median(memory[i * quarter :][:quarter])) for i in range(4)]
    print(f"{seconds:g} s: {dict(counts)}; the larger worker's MB by quarter: {medians}")
    assert len(counts) == 3, "both models must have answered"
    assert medians[3] - medians[1] < MOST_GROWTH_MB, "memory grows"


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        soak(float(sys.argv[1]) if sys.argv[1:] else 600, scratch)
