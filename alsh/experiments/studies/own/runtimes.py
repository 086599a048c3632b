"""Choosing filters by input, against other runtimes, dense and pruned to the same MACs."""

import copy
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any, NotRequired, TypedDict

import numpy as np
import torch
from matplotlib.axes import Axes
from torch import Tensor, nn
from torch.utils.flop_counter import FlopCounterMode
from tqdm import tqdm

import alsh
from alsh.experiments.benchmark.peers import Inputs, Peers, Runner, installed
from alsh.experiments.benchmark.timing import (
    MEMORY_NOTE,
    Seconds,
    core_count,
    first_call,
    interleaved,
    threads,
    with_memory,
)
from alsh.experiments.benchmark.trained import BACKENDS, inputs_from
from alsh.experiments.errors import UserError
from alsh.experiments.harness.setup import StudySetup
from alsh.experiments.reports.output import (
    COLOURS,
    Output,
    legend_below,
    median,
    named,
    panels,
    speed_up,
)
from alsh.experiments.reports.tables import Table, Value, counted
from alsh.experiments.settings import plain
from alsh.experiments.studies.common.full_size import full_size_model, full_size_task, weights_note
from alsh.experiments.training.schedule import selector_from

PART_OF = "networks"
OUTPUTS = ("bench",)
PACKAGES = ("onnxruntime", "openvino", "ncnn")
_TOLERANCE = 1e-3  # of the output's scale; bf16 or fp16 arithmetic would exceed it
_LEAD_IN = 0.015
_OURS = "alsh/calibrated"
_NOISE = (
    "The runtimes share one process, and what one frees counts in favour of the next, so their "
    "memory figures can be off by tens of MB."
)
_FORMS = {
    "dense": ("dense", COLOURS[7]),
    "static": ("statically pruned, no more MACs", COLOURS[1]),
    "calibrated": ("per-image selection", COLOURS[2]),
    "vote": ("per-batch selection", COLOURS[6]),
}


class Settings(TypedDict):
    models: list[str]
    peers: list[str]
    width: float
    keep: float
    calibration_images: int
    threads: list[int]
    rounds: list[list[int]]
    repeats: NotRequired[dict[str, int]]
    trained: NotRequired[list[str]]


class Conditions(Settings):
    weights: str
    absent: list[str]
    backend: str


class Comparison(TypedDict):
    seconds: Seconds
    peak_mb: dict[str, float | None]
    error: dict[str, float]


class Case(Comparison):
    model: str
    batch: int
    threads: int
    split: dict[str, float]


class Record(TypedDict):
    settings: Conditions
    macs: dict[str, dict[str, float]]  # by model and form
    cases: list[Case]


def measure(setup: StudySetup) -> Record:
    settings: Settings = setup.settings("runtimes")
    task = full_size_task(setup)
    peers = installed(settings["peers"])
    absent = [peer for peer in settings["peers"] if peer not in peers]
    calibration = inputs_from(task.train, 8, settings["calibration_images"] // 8)
    cases: list[Case] = []
    models, weights = {}, []
    vote = selector_from(
        plain(setup.compose(selector="vote", selector__keep=settings["keep"]).selector)
    )
    for name in setup.each("model", settings["models"]):
        path = None
        if name in settings["trained"] and settings["width"] == 1:
            path = setup.settings("imagenet").get(name, {}).get("path")
        weights.append(f"{'ImageNet' if path else weights_note(setup)} ({named(name)})")
        dense = _convolution_stack(full_size_model(setup, name, 1000, settings["width"], path))
        with warnings.catch_warnings():  # only times count, so blank output channels do no harm
            warnings.filterwarnings("ignore", "the channels of")
            converted = alsh.convert(
                dense, "calibrated", keep=settings["keep"], calibration=calibration
            )
            voting = alsh.convert(dense, vote, seed=setup.cfg.seed)
        example = calibration[0][:1]
        ours = alsh.summary(converted, example)
        forms = {
            "dense": dense,
            "static": _narrowed(dense, example, ours.macs),
            "calibrated": converted,
            "vote": voting,
        }
        models[name] = {form: _dense_macs(forms[form], example) for form in ("dense", "static")}
        models[name]["calibrated"] = ours.macs
        models[name]["vote"] = alsh.summary(forms["vote"], example).macs
        models[name]["selection"] = sum(layer.selection_macs for layer in ours.layers)
        exports = {form: Peers(forms[form]) for form in ("dense", "static")}
        for size, rounds in tqdm(settings["rounds"], name, unit="batch size", disable=None):
            batches = inputs_from(task.test, size, rounds * settings["repeats"].get(name, 1) + 1)
            inputs = [(x.contiguous(), x) for x in batches]
            for count in sorted({min(count, core_count()) for count in settings["threads"]}):
                builders: dict[str, Callable[[], Runner]] = {
                    f"{peer}/{form}": partial(export.build, peer, inputs[0][1], count)
                    for form, export in exports.items()
                    for peer in peers
                }
                builders |= {
                    f"alsh/{form}": partial(_ours, model, example) for form, model in forms.items()
                }
                builders["alsh-torch/vote"] = partial(_ours, forms["vote"], example, "torch")
                with threads(count):
                    case = _compare(builders, forms, inputs)
                    split = _split(converted, inputs)
                cases.append(
                    {"model": name, "batch": size, "threads": count, **case, "split": split}
                )
    note, backend = " and ".join(weights), BACKENDS[-1]
    used: Conditions = {**settings, "weights": note, "absent": absent, "backend": backend}
    return {"settings": used, "macs": models, "cases": cases}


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


def _ours(model: nn.Module, example: Tensor, backend: str = "auto") -> Runner:
    fast = alsh.optimize(model, example, backend)
    return lambda x: fast(x[1])


@torch.no_grad()
def _compare(
    builders: dict[str, Callable[[], Runner]], forms: dict[str, nn.Module], inputs: list[Inputs]
) -> Comparison:
    first = inputs[0][1]  # `vote` chooses for the whole batch
    expected = {
        form: model(first if form == "vote" else first[:3])[:3] for form, model in forms.items()
    }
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


def report(record: Record, out: Output) -> None:
    settings = record["settings"]
    notes = [
        "Convolution stacks in fp32 at 224 pixels and width {width}, with {weights} weights. alsh is "
        "the {backend} back end; a selector keeps {keep} of each layer's filters, and selection is "
        "included. Every call gets other images, and every runtime's output is checked against "
        "PyTorch. This measures time only; Table 5.4 has accuracy.".format(**settings),
        "A static model has the widest layers, in multiples of 8, that cost no more MACs.",
        "Timed rounds by batch size: "
        + ", ".join(f"{n} at {size}" for size, n in settings["rounds"])
        + ".",
    ]
    case_labels = ["model", "batch", "threads"]
    details = Table(
        "runtimes",
        "Time in each runtime",
        [*case_labels, "runtime", "form"],
        [*notes, MEMORY_NOTE, _NOISE],
    )
    details.show(
        {
            "time per image (ms)": "ms per image",
            "MACs (M)": "MACs (M)",
            "peak memory (MB)": "peak (MB)",
        }
    )
    ratios = Table(
        "runtimes-summary", "Per-image selection against the fastest peers", case_labels, notes
    )
    ratios.show(
        {
            "time per image (ms)": "ms",
            "fastest dense peer": "dense peer",
            "speed-up over it (x)": "over it (x)",
            "over alsh dense (x)": "over ours (x)",
            "time relative to it (x)": "/ static (x)",
        }
    )
    for case in record["cases"]:
        labels, seconds = [case["model"], case["batch"], case["threads"]], case["seconds"]
        for name, times in seconds.items():
            details.add(
                [*labels, *name.split("/")],
                {
                    "time per image (ms)": 1e3 * median(times) / case["batch"],
                    "MACs (M)": record["macs"][case["model"]][name.partition("/")[2]] / 1e6,
                    "peak memory (MB)": _memory(case["peak_mb"][name]),
                    "error": case["error"][name],
                },
            )
        for peer in settings["absent"]:
            details.add([*labels, peer, "dense"], {"time per image (ms)": None})
        ratios.add(labels, _ratios(case))
    batch, threads = _first(record)
    first: dict[str, Any] = {
        "model": record["cases"][0]["model"],
        "batch": batch,
        "threads": threads,
    }
    where = f"At batch {batch} on {counted(threads, 'thread')}"
    each = details.spans("time per image (ms)", "runtime", form="dense", **first)
    gains = ratios.spans("speed-up over it (x)", "model", batch=batch, threads=threads)
    out.table(
        details,
        f"{where}, the dense {named(str(first['model']))}'s milliseconds per image are {each}.",
    )
    out.table(
        ratios,
        f"{where}, with {settings['weights']} weights, choosing filters for each image has a speed-up "
        f"over the best dense peer of {gains}.",
    )
    shown = [case for case in record["cases"] if (case["batch"], case["threads"]) == _first(record)]
    figure, axes = panels(1, len(shown), width=4.6, height=4.6)
    for panel, case in zip(axes, shown, strict=True):
        _draw(panel, case)
    legend_below(figure, 2)
    out.figure(
        "runtimes",
        figure,
        f"Convolution stacks at 224 pixels, fp32; batch {batch}, threads: {threads}",
    )


def _memory(megabytes: float | None) -> Value:
    return "lost in noise" if megabytes is not None and megabytes <= 0 else megabytes


def _first(record: Record) -> tuple[int, int]:
    return record["cases"][0]["batch"], record["cases"][0]["threads"]


def _ratios(case: Case) -> dict[str, Value]:
    seconds = case["seconds"]
    dense, static = (
        min(
            (n for n in seconds if n.endswith(form) and not n.startswith("alsh")),
            key=lambda n: median(seconds[n]),
        )
        for form in ("dense", "static")
    )
    pytorch = seconds.get("pytorch/dense")
    return {
        "time per image (ms)": 1e3 * median(seconds[_OURS]) / case["batch"],
        "fastest dense peer": dense.partition("/")[0],
        "speed-up over it (x)": speed_up(seconds[dense], seconds[_OURS]),
        "over dense PyTorch (x)": speed_up(pytorch, seconds[_OURS]) if pytorch else None,
        "over alsh dense (x)": speed_up(seconds["alsh/dense"], seconds[_OURS]),
        "fastest static peer": static.partition("/")[0],
        "time relative to it (x)": speed_up(seconds[_OURS], seconds[static]),
        **{f"{part} (%)": 100 * share for part, share in case["split"].items()},
    }


def _draw(panel: Axes, case: Case) -> None:
    runtimes = list(dict.fromkeys(name.partition("/")[0] for name in case["seconds"]))
    for offset, (form, (label, colour)) in enumerate(_FORMS.items()):
        names = {
            i: f"{r}/{form}" for i, r in enumerate(runtimes) if f"{r}/{form}" in case["seconds"]
        }
        times = [1e3 * median(case["seconds"][name]) / case["batch"] for name in names.values()]
        bars = panel.barh(
            np.array(list(names)) + 0.24 * (offset - 1.5), times, 0.22, color=colour, label=label
        )
        panel.bar_label(bars, fmt="%.1f", padding=2, fontsize=8)
    panel.set_yticks(range(len(runtimes)), runtimes)
    panel.invert_yaxis()
    panel.margins(x=0.14)
    panel.set(xlabel="Time per image (ms)", title=named(case["model"]))
