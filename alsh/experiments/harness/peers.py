"""Other runtimes, each in true fp32 and with telemetry off, behind one calling convention."""

import copy
import logging
import os
import sys
import tempfile
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor, fx, nn

from alsh.experiments.harness.ncnn_export import write_ncnn

# A runner takes the same images in both layouts, and reads the one that it prefers.
Inputs = tuple[Tensor, Tensor]  # contiguous, channels-last
Runner = Callable[[Inputs], Any]


class Peers:
    """Builds runners for one model, exporting it at most once for each format and batch size."""

    def __init__(self, model: nn.Module) -> None:
        self.model = model
        self._folder = tempfile.TemporaryDirectory()

    def build(self, peer: str, example: Tensor, threads: int) -> Runner:
        return getattr(self, "_" + peer.replace(".", "_"))(example, threads)

    def _pytorch(self, example: Tensor, threads: int) -> Runner:
        model = copy.deepcopy(self.model)
        return lambda x: model(x[1])

    def _torch_compile(self, example: Tensor, threads: int) -> Runner:
        # A fresh graph module has code of its own, so no compile-cache limit falls back to eager.
        model = fx.symbolic_trace(copy.deepcopy(self.model))
        compiled = torch.compile(model, dynamic=False, fullgraph=True, options={"freezing": True})
        with torch.no_grad(), torch._inductor.config.patch(freezing=True):
            compiled(example.contiguous(memory_format=torch.channels_last))
        return lambda x: compiled(x[1])

    def _onnxruntime(self, example: Tensor, threads: int) -> Runner:
        os.environ["ORT_DISABLE_TELEMETRY"] = "1"  # read at import
        import onnxruntime

        onnxruntime.disable_telemetry_events()
        options = onnxruntime.SessionOptions()
        options.intra_op_num_threads, options.inter_op_num_threads = threads, 1
        options.add_session_config_entry("session.force_spinning_stop", "1")  # between runs only
        session = onnxruntime.InferenceSession(
            self._onnx(example), options, ["CPUExecutionProvider"]
        )
        return lambda x: session.run(None, {"x": x[0].numpy()})[0]

    def _openvino(self, example: Tensor, threads: int) -> Runner:
        # Importing OpenVINO sends an event, unless its telemetry package cannot be imported.
        sys.modules["openvino_telemetry"] = None  # type: ignore[assignment]
        import openvino

        config = {
            "INFERENCE_NUM_THREADS": threads,
            "INFERENCE_PRECISION_HINT": "f32",  # it would pick bf16 where the CPU has it
            "PERFORMANCE_HINT": "LATENCY",
            "ENABLE_CPU_PINNING": False,
        }
        request = (
            openvino.Core().compile_model(self._onnx(example), "CPU", config).create_infer_request()
        )
        return lambda x: request.infer([x[0].numpy()], share_inputs=True)[0]

    def _ncnn(self, example: Tensor, threads: int) -> Runner:
        import ncnn

        net = ncnn.Net()
        for option in (
            "bf16_packed",
            "bf16_storage",
            "fp16_arithmetic",
            "fp16_packed",
            "fp16_storage",
            "vulkan_compute",
        ):
            setattr(net.opt, f"use_{option}", False)
        net.opt.num_threads = threads
        param, weights, output = write_ncnn(self.model, example[:1], Path(self._folder.name))
        if net.load_param(str(param)) or net.load_model(str(weights)):
            raise RuntimeError("ncnn could not load the exported model")

        def one(image: Tensor) -> Any:  # ncnn has no batch dimension
            with net.create_extractor() as extractor:
                extractor.input("x", ncnn.Mat(image.numpy()).clone())
                return np.array(extractor.extract(output)[1])

        return lambda x: np.stack([one(image) for image in x[0]])

    def _onnx(self, example: Tensor) -> str:
        path = Path(self._folder.name) / f"{len(example)}.onnx"
        if not path.exists():
            logging.getLogger("torch.onnx").setLevel(logging.ERROR)
            model = copy.deepcopy(self.model).to(memory_format=torch.contiguous_format)  # type: ignore[call-overload]
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                torch.onnx.export(
                    model, (example.contiguous(),), path, input_names=["x"], verbose=False
                )
        return str(path)
