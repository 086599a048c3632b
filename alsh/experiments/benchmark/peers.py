"""Other runtimes, in true fp32, in bf16 or in int8, and with telemetry off, behind one calling convention."""

import copy
import io
import logging
import os
import sys
import tempfile
import warnings
from collections.abc import Callable
from contextlib import redirect_stdout
from importlib.util import find_spec
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import numpy as np
import torch
from torch import Tensor, fx, nn

from alsh.experiments.benchmark.ncnn_export import write_ncnn
from alsh.experiments.errors import UserError

# A runner takes the same images in both layouts, and reads the one that it prefers.
Inputs = tuple[Tensor, Tensor]  # contiguous, channels-last
Runner = Callable[[Inputs], Any]

_TOLERANCE = 1e-3  # bf16 or fp16 arithmetic would exceed it
_ROUGH_TOLERANCE = 0.5  # about twice what sound int8 models of real networks are off by
_NEEDS = {
    "onnxruntime": ("onnxruntime", "onnxscript"),
    "onnxruntime-int8": ("onnxruntime", "onnxscript"),
    "openvino": ("openvino", "onnxscript"),
    "openvino-int8": ("openvino", "onnxscript", "nncf"),
    "openvino-bf16": ("openvino", "onnxscript"),
    "openvino-bf16-int8": ("openvino", "onnxscript", "nncf"),
    "ncnn": ("ncnn",),
}


def number_type(peer: str) -> str:
    """The narrowest that it multiplies in: "int8", "bf16" or "fp32"."""
    return next((name for name in ("int8", "bf16") if peer.endswith(name)), "fp32")


def installed(peers: list[str]) -> list[str]:
    """Those that can run here. It says which are not installed."""
    found = [p for p in peers if all(find_spec(package) for package in _NEEDS.get(p, ()))]
    if absent := [peer for peer in peers if peer not in found]:
        print(f"Not run: {', '.join(absent)}. `make install-peers` installs the `peers` extra.")
    has_bf16 = torch.cpu._is_avx512_bf16_supported()  # elsewhere it is emulated, or ignored
    return [peer for peer in found if has_bf16 or "bf16" not in peer]


def checked_errors(
    runners: dict[str, Runner], model: nn.Module, inputs: list[Inputs]
) -> dict[str, float]:
    """The largest difference from `model`, as a share of its output's scale."""
    wanted = torch.cat([model(x) for _, x in inputs])
    errors = {}
    for name, runner in runners.items():
        out = torch.cat([torch.as_tensor(runner(x)).clone() for x in inputs]).view_as(wanted)
        errors[name] = float(f"{(out - wanted).abs().max() / wanted.abs().max():.2g}")
        if not errors[name] < (_TOLERANCE if number_type(name) == "fp32" else _ROUGH_TOLERANCE):
            raise UserError(f"{name} differs from PyTorch by {errors[name]} of the output's scale")
    return errors


class Peers:
    """Builds runners for one model, exporting it at most once for each format and batch size."""

    def __init__(
        self, model: nn.Module, calibration: Tensor | None = None, kept_in: Path | None = None
    ) -> None:
        """The int8 modes need `calibration` images. Exports `kept_in` a folder are used again."""
        self.model, self.calibration = model, calibration
        self._folder = tempfile.TemporaryDirectory()
        self._exports = kept_in or Path(self._folder.name)

    def build(self, peer: str, example: Tensor, threads: int) -> Runner:
        return getattr(self, "_" + peer.replace(".", "_").replace("-", "_"))(example, threads)

    def file_bytes(self, peer: str, example: Tensor) -> int | None:
        """Of an int8 model that has been built for this example."""
        suffix = "onnx" if peer.startswith("onnxruntime") else "xml"
        files = list(self._exports.glob(f"int?-{len(example)}.{suffix}/*"))
        return sum(path.stat().st_size for path in files) if number_type(peer) == "int8" else None

    def _pytorch(self, example: Tensor, threads: int) -> Runner:
        model = copy.deepcopy(self.model)
        return lambda x: model(x[1])

    def _pytorch_bf16(self, example: Tensor, threads: int) -> Runner:
        model = copy.deepcopy(self.model).bfloat16()
        return lambda x: model(x[1].bfloat16()).float()

    def _torch_compile(self, example: Tensor, threads: int) -> Runner:
        # A fresh graph module has code of its own, so no compile-cache limit falls back to eager.
        model = fx.symbolic_trace(copy.deepcopy(self.model))
        compiled = torch.compile(model, dynamic=False, fullgraph=True, options={"freezing": True})
        with torch.no_grad(), torch._inductor.config.patch(freezing=True):
            compiled(example.contiguous(memory_format=torch.channels_last))
        return lambda x: compiled(x[1])

    def _onnxruntime(self, example: Tensor, threads: int, path: str | None = None) -> Runner:
        session = onnx_session(path or self.onnx_file(example), threads)
        return lambda x: session.run(None, {"x": x[0].numpy()})[0]

    def _onnxruntime_int8(self, example: Tensor, threads: int) -> Runner:
        """Static quantisation as its guide advises: QDQ, by channel, and 7-bit weights without VNNI."""
        import_onnxruntime()
        from onnxruntime import quantization

        narrow = not torch.cpu._is_vnni_supported()

        def write(path: Path) -> None:
            feeds = ({"x": x} for x in self._calibration_arrays(example))
            prepared = path.with_name("prepared.onnx")
            quantization.quant_pre_process(
                self.onnx_file(example), prepared, skip_symbolic_shape=True
            )
            quantization.quantize_static(
                prepared,
                path,
                SimpleNamespace(get_next=lambda: next(feeds, None)),
                per_channel=True,
                reduce_range=narrow,
                activation_type=quantization.QuantType.QUInt8,
            )
            prepared.unlink()

        path = self._exported(f"int{8 - narrow}-{len(example)}.onnx", write)
        return self._onnxruntime(example, threads, path)

    def _openvino_bf16(self, example: Tensor, threads: int) -> Runner:
        return self._openvino(example, threads, floats="bf16")

    def _openvino_bf16_int8(self, example: Tensor, threads: int) -> Runner:
        return self._openvino_int8(example, threads, floats="bf16")

    def _openvino_int8(self, example: Tensor, threads: int, floats: str = "f32") -> Runner:
        """NNCF's post-training quantisation, with its defaults. The other layers are in `floats`."""
        openvino = _openvino()

        def write(path: Path) -> None:
            import nncf

            nncf.set_log_level(logging.ERROR)
            model, arrays = (
                openvino.Core().read_model(self.onnx_file(example)),
                self._calibration_arrays(example),
            )
            with redirect_stdout(io.StringIO()):
                quantised = nncf.quantize(model, nncf.Dataset(arrays), subset_size=len(arrays))
            openvino.save_model(quantised, path, compress_to_fp16=False)

        path = self._exported(f"int8-{len(example)}.xml", write)
        return self._openvino(example, threads, path, floats)

    def _calibration_arrays(self, example: Tensor) -> list[Any]:
        assert self.calibration is not None
        return [x.contiguous().numpy() for x in self.calibration.split(len(example))]

    def _openvino(
        self, example: Tensor, threads: int, path: str | None = None, floats: str = "f32"
    ) -> Runner:
        config = {
            "INFERENCE_NUM_THREADS": threads,
            "INFERENCE_PRECISION_HINT": floats,  # it would pick bf16 where the CPU has it
            "PERFORMANCE_HINT": "LATENCY",
            "ENABLE_CPU_PINNING": False,
        }
        request = (
            _openvino()
            .Core()
            .compile_model(path or self.onnx_file(example), "CPU", config)
            .create_infer_request()
        )
        return lambda x: request.infer([x[0].numpy()], share_inputs=True, share_outputs=True)[0]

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

    def onnx_file(self, example: Tensor) -> str:
        def write(path: Path) -> None:
            logging.getLogger("torch.onnx").setLevel(logging.ERROR)
            model = copy.deepcopy(self.model).to(memory_format=torch.contiguous_format)  # type: ignore[call-overload]
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                torch.onnx.export(
                    model,
                    (example.contiguous(),),
                    path,
                    input_names=["x"],
                    external_data=False,
                    verbose=False,
                )

        return self._exported(f"{len(example)}.onnx", write)

    def _exported(self, name: str, write: Callable[[Path], None]) -> str:
        """An export may be several files, so its folder gets its name only once they all exist."""
        folder = self._exports / name
        if not folder.exists():
            self._exports.mkdir(parents=True, exist_ok=True)
            partial = Path(tempfile.mkdtemp(".partial", dir=self._exports))
            write(partial / name)
            partial.rename(folder)
        return str(folder / name)


def onnx_session(model: str | bytes, threads: int) -> Any:
    onnxruntime = import_onnxruntime()
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads, options.inter_op_num_threads = threads, 1
    options.add_session_config_entry("session.force_spinning_stop", "1")  # between runs only
    return onnxruntime.InferenceSession(model, options, ["CPUExecutionProvider"])


def import_onnxruntime() -> Any:
    os.environ["ORT_DISABLE_TELEMETRY"] = "1"  # read at import
    import onnxruntime

    onnxruntime.disable_telemetry_events()
    return onnxruntime


def _openvino() -> Any:
    # OpenVINO and NNCF send events, unless their telemetry package cannot be imported.
    sys.modules["openvino_telemetry"] = None  # type: ignore[assignment]
    import openvino

    return openvino
