"""A script, run by its path: loads one model in one runtime, and answers one image on one thread.

It imports nothing else of the project, so that a process holds what it would on a device. The
peers' settings are those of benchmark/peers.py.
"""

import json
import os
import sys
from collections.abc import Callable
from typing import Any

import numpy as np

Load = Callable[[str], Callable[[Any], Any]]


def _alsh() -> Load:
    import alsh.runtime

    return alsh.runtime.load


def _onnxruntime() -> Load:
    os.environ["ORT_DISABLE_TELEMETRY"] = "1"
    import onnxruntime

    def load(path: str) -> Callable[[Any], Any]:
        options = onnxruntime.SessionOptions()
        options.intra_op_num_threads = options.inter_op_num_threads = 1
        session = onnxruntime.InferenceSession(path, options, ["CPUExecutionProvider"])
        return lambda x: session.run(None, {"x": x})[0]

    return load


def _openvino() -> Load:
    # Without its converter of other formats, which a device does not need and is slow to import.
    sys.modules["openvino_telemetry"] = sys.modules["openvino.tools"] = None  # type: ignore[assignment]
    import openvino

    core = openvino.Core()
    config = {"INFERENCE_NUM_THREADS": 1, "INFERENCE_PRECISION_HINT": "f32"}
    config |= {"PERFORMANCE_HINT": "LATENCY", "ENABLE_CPU_PINNING": False}

    def load(path: str) -> Callable[[Any], Any]:
        request = core.compile_model(path, "CPU", config).create_infer_request()
        return lambda x: request.infer([x], share_inputs=True, share_outputs=True)[0]

    return load


def _megabytes(key: str) -> float:
    with open("/proc/self/status") as status:  # noqa: PTH123 - pathlib would be one more import
        return next(int(line.split()[1]) for line in status if line.startswith(key)) * 1024 / 1e6


def _main(runtime: str, path: str, image: str) -> None:
    load = {"alsh": _alsh, "onnxruntime": _onnxruntime, "openvino": _openvino}[runtime]()
    x, before = np.load(image), _megabytes("VmRSS")
    first = load(path)
    print(int(first(x).argmax()), flush=True)  # the clock stops at this line
    peak, with_one = _megabytes("VmHWM"), _megabytes("VmRSS")
    second = load(path)
    second(x)
    added = {"first": with_one - before, "second": _megabytes("VmRSS") - with_one}
    print(json.dumps({"peak": peak, **added}))


if __name__ == "__main__":
    _main(*sys.argv[1:])
