"""The comparison with other runtimes."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes

from alsh.experiments.reports.bench import MEMORY_NOTE
from alsh.experiments.reports.output import (
    COLOURS,
    Output,
    legend_below,
    median,
    named,
    panels,
    speed_up,
)
from alsh.experiments.reports.tables import Table, Value

_OURS = "alsh/calibrated"
_NOISE = (
    "The runtimes share one process, and what one frees counts in favour of the next, so their "
    "memory figures can be off by tens of MB."
)
_FORMS = {
    "dense": ("dense", COLOURS[7]),
    "static": ("statically pruned, no more MACs", COLOURS[1]),
    "calibrated": ("per-image selection", COLOURS[2]),
}


def report(record: dict[str, Any], out: Output) -> None:
    settings = record["settings"]
    notes = [
        "Convolution stacks in fp32 at 224 pixels and width {width}, with {weights} weights. alsh is "
        "the {backend} back end; calibrated keeps {keep} of each layer's filters, and selection is "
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
    ratios = Table(
        "runtimes-summary", "Per-image selection against the fastest peers", case_labels, notes
    )
    for case in record["cases"]:
        labels, seconds = [case[key] for key in case_labels], case["seconds"]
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
    out.table(details)
    out.table(ratios)
    shown = [case for case in record["cases"] if (case["batch"], case["threads"]) == _first(record)]
    figure, axes = panels(1, len(shown), width=4.0)
    for panel, case in zip(axes, shown, strict=True):
        _draw(panel, case)
    legend_below(figure)
    batch, threads = _first(record)
    out.figure(
        "runtimes",
        figure,
        f"Convolution stacks at 224 pixels, fp32; batch {batch}, threads: {threads}",
    )


def _memory(megabytes: float | None) -> Value:
    return "lost in noise" if megabytes is not None and megabytes <= 0 else megabytes


def _first(record: dict[str, Any]) -> tuple[int, int]:
    return record["cases"][0]["batch"], record["cases"][0]["threads"]


def _ratios(case: dict[str, Any]) -> dict[str, Value]:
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


def _draw(panel: Axes, case: dict[str, Any]) -> None:
    runtimes = list(dict.fromkeys(name.partition("/")[0] for name in case["seconds"]))
    for offset, (form, (label, colour)) in enumerate(_FORMS.items()):
        names = {
            i: f"{r}/{form}" for i, r in enumerate(runtimes) if f"{r}/{form}" in case["seconds"]
        }
        times = [1e3 * median(case["seconds"][name]) / case["batch"] for name in names.values()]
        bars = panel.barh(
            np.array(list(names)) + 0.33 * (offset - 0.5), times, 0.31, color=colour, label=label
        )
        panel.bar_label(bars, fmt="%.1f", padding=2, fontsize=8)
    panel.set_yticks(range(len(runtimes)), runtimes)
    panel.invert_yaxis()
    panel.margins(x=0.14)
    panel.set(xlabel="Time per image (ms)", title=named(case["model"]))
