"""The native back end against other runtimes, each dense and statically pruned to the same MACs."""

import copy
from collections.abc import Callable
from functools import partial
from importlib.util import find_spec
from typing import Any

import torch
from torch import Tensor, nn
from torch.utils.flop_counter import FlopCounterMode
from tqdm import tqdm

import alsh
from alsh.experiments.errors import UserError
from alsh.experiments.studies.bench import first_call
from alsh.experiments.studies.full_size import full_size_model, full_size_task, weights_note
from alsh.experiments.studies.peers import Inputs, Peers, Runner
from alsh.experiments.studies.setup import Setup
from alsh.experiments.studies.trained import BACKENDS, inputs_from
from alsh.experiments.timing import core_count, interleaved, threads, with_memory

PACKAGES = ("onnxruntime", "openvino", "ncnn")
_TOLERANCE = 1e-3  # of the output's scale; bf16 or fp16 arithmetic would exceed it
_LEAD_IN = 0.015


def measure(setup: Setup) -> dict[str, Any]:
    settings, task = setup.settings("runtimes"), full_size_task(setup)
    peers = [p for p in settings["peers"] if p not in PACKAGES or _installed(p)]
    if absent := [peer for peer in settings["peers"] if peer not in peers]:
        print(f"Not run: {', '.join(absent)}. `make install-peers` installs the `peers` extra.")
    calibration = inputs_from(task.train, 8, settings["calibration_images"] // 8)
    cases, models = [], {}
    for name in settings["models"]:
        dense = _convolution_stack(full_size_model(setup, name, 1000, settings["width"]))
        converted = alsh.convert(
            dense, "calibrated", keep=settings["keep"], calibration=calibration
        )
        example = calibration[0][:1]
        ours = alsh.summary(converted, example)
        forms = {
            "dense": dense,
            "static": _narrowed(dense, example, ours.macs),
            "calibrated": converted,
        }
        models[name] = {form: _dense_macs(forms[form], example) for form in ("dense", "static")}
        models[name]["calibrated"] = ours.macs
        models[name]["selection"] = sum(layer.selection_macs for layer in ours.layers)
        exports = {form: Peers(forms[form]) for form in ("dense", "static")}
        for size, rounds in tqdm(settings["rounds"], name, unit="batch size", disable=None):
            inputs = [(x.contiguous(), x) for x in inputs_from(task.test, size, rounds + 1)]
            for count in sorted({min(count, core_count()) for count in settings["threads"]}):
                builders: dict[str, Callable[[], Runner]] = {
                    f"{peer}/{form}": partial(export.build, peer, inputs[0][1], count)
                    for form, export in exports.items()
                    for peer in peers
                }
                builders |= {
                    f"alsh/{form}": partial(_ours, model, example) for form, model in forms.items()
                }
                with threads(count):
                    case = _compare(builders, forms, inputs)
                    case["split"] = _split(converted, inputs)
                cases.append({"model": name, "batch": size, "threads": count} | case)
    described = {"weights": weights_note(setup), "absent": absent, "backend": BACKENDS[-1]}
    return {"settings": settings | described, "macs": models, "cases": cases}


def _installed(peer: str) -> bool:
    needs = [peer] if peer == "ncnn" else [peer, "onnxscript"]
    return all(find_spec(package) is not None for package in needs)


def _convolution_stack(model: nn.Module) -> nn.Module:
    layers = list(model.children())
    return layers[0] if isinstance(layers[0], nn.Sequential) else nn.Sequential(*layers[:-2]).eval()


def _narrowed(dense: nn.Module, example: Tensor, macs: float) -> nn.Module:
    """The same stack with the widest layers, in multiples of 8, that cost no more than `macs`."""
    for sixteenths in range(16, 0, -1):
        model = copy.deepcopy(dense)
        for conv in model.modules():
            if isinstance(conv, nn.Conv2d):
                filters, channels = (
                    n if n < 8 else max(8, n * sixteenths // 128 * 8) for n in conv.weight.shape[:2]
                )
                weight = conv.weight[:filters, :channels].clone(memory_format=torch.channels_last)
                conv.weight = nn.Parameter(weight, requires_grad=False)
                conv.bias = (
                    None if conv.bias is None else nn.Parameter(conv.bias[:filters].clone(), False)
                )
                conv.out_channels, conv.in_channels = filters, channels
        if _dense_macs(model, example) <= macs:
            break
    return model


def _dense_macs(model: nn.Module, example: Tensor) -> float:
    with FlopCounterMode(display=False) as counter:
        copy.deepcopy(model).to("meta")(example.to("meta"))
    return counter.get_total_flops() / 2


def _ours(model: nn.Module, example: Tensor) -> Runner:
    fast = alsh.optimize(model, example)
    return lambda x: fast(x[1])


@torch.no_grad()
def _compare(
    builders: dict[str, Callable[[], Runner]], forms: dict[str, nn.Module], inputs: list[Inputs]
) -> dict[str, Any]:
    expected = {form: model(inputs[0][1][:3]) for form, model in forms.items()}
    runners, peaks, errors = {}, {}, {}
    for name, build in builders.items():
        runners[name], resident, _ = with_memory(build)
        out, peaks[name] = first_call(runners[name], inputs[0], resident)
        wanted = expected[name.partition("/")[2]]
        by_image = (torch.as_tensor(out[:3]) - wanted).flatten(1).abs().amax(1) / wanted.abs().max()
        # The median: rounding can, rarely, tip an image into a neighbouring bucket.
        errors[name] = float(f"{by_image.median():.2g}")
        if not errors[name] < _TOLERANCE:
            raise UserError(f"{name} differs from PyTorch by {errors[name]} of the output's scale")
    if len(inputs[0][0]) == 1:
        seconds = interleaved(runners, inputs, lead_in=_LEAD_IN)
    else:  # long calls need no lead-in, and the check has warmed them up
        seconds = interleaved(runners, inputs[1:], warm_up=0)
    return {"seconds": seconds, "peak_mb": peaks, "error": errors}


def _split(converted: nn.Module, inputs: list[Inputs]) -> dict[str, float]:
    summary = alsh.summary(converted, [x for _, x in inputs[: max(1, 16 // len(inputs[0][1]))]])
    layers, selection = (
        sum(getattr(row, key) for row in summary.layers) for key in ("seconds", "selection_seconds")
    )
    parts = {
        "selection": selection,
        "convolution": layers - selection,
        "rest": summary.seconds - layers,
    }
    return {part: round(seconds / summary.seconds, 4) for part, seconds in parts.items()}
