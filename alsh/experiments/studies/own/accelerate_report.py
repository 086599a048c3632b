"""The tables and the figure of the `accelerate` study."""

import math
from itertools import cycle
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes

from alsh.experiments.benchmark.real_networks import label_of, weights_notes
from alsh.experiments.benchmark.timing import MEMORY_NOTE
from alsh.experiments.reports.output import COLOURS, Output, legend_below, median, named, panels
from alsh.experiments.reports.tables import Table, Value
from alsh.experiments.studies.common.pruning import PHYSICAL
from alsh.experiments.studies.own import lossy
from alsh.experiments.studies.own.accelerate_record import (
    BF16,
    FP32,
    INT8,
    OURS,
    Case,
    Counts,
    Measured,
    Point,
    Record,
    Settings,
)
from alsh.experiments.studies.own.layer_rates import layer_table

_Z = 1.96
_IS_EXACT = ": exact"  # after the setting of a point in which nothing was changed
_OVER_INT8 = "over int8 (x)"
_ALL = "all"  # the instructions that the CPU has
_SIZES = ("peak (MB)", "file (MB)", "call (s)")
_PEERS = {"pytorch": "PyTorch", "onnxruntime": "ONNX Runtime", "openvino": "OpenVINO"}


class _Gain(NamedTuple):
    """A speed-up: the median of its repeats, and their range."""

    middle: float
    low: float
    high: float

    @classmethod
    def of(cls, theirs: list[float], ours: list[float], rounds: int) -> "_Gain":
        """A repeat's figure is the median of the ratios within its rounds."""
        ratios = [a / b for a, b in zip(cycle(theirs), ours)]
        repeats = np.median(np.reshape(ratios, (-1, rounds)), 1).tolist()
        return cls(median(repeats), min(repeats), max(repeats))

    def cells(self, name: str) -> dict[str, Value]:
        stem = name.removesuffix(" (x)")
        ends = {f"{stem}, from": self.low, f"{stem}, to": self.high}
        return {name: self.middle, f"{stem}, range": f"{self.low:.2f}-{self.high:.2f}", **ends}


def write_all(record: Record, out: Output, name: str = "accelerate", where: str = "") -> None:
    """`name` starts the name of each table, and `where` ends the first one's title."""
    settings, cases = record["settings"], list(map(_pooled, record["cases"]))
    table, even = _points(record, name, f"Accuracy against time{where}")
    out.table(table, _finding(table, settings))
    if even.rows:
        out.table(
            even, f"At equal divergence, hashing needs {even.span('gain (x)')} times fewer MACs."
        )
    if (sources := _sources(cases, settings, name)).rows:
        out.table(
            sources, f"Hashing's own share of the time saved is {sources.span('hashing (%)')}%."
        )
    if all("costs" in case for case in cases):
        costs = _costs(cases, settings, name)
        out.table(
            costs, f"The seconds that accelerate takes are {costs.spans('call (s)', 'network')}."
        )
        layers = {
            label_of(c["network"]): c["layers"] for c in (*cases, *record.get("untrained", []))
        }
        out.table(*layer_table(f"{name}-layers", layers))
    if held := record.get("held"):
        table = _points(held, f"{name}-held", "The same with every runtime held to AVX2")[0]
        out.table(table, f"With all held to AVX2: {_finding(table, held['settings'])}")
    if (untrained := _untrained(record, name)).rows:
        speeds = untrained.spans(_OVER_INT8, "network", runtime=OURS, instructions=_ALL)
        out.table(
            untrained, f"On random weights, our speed-up over the fastest int8 peer is {speeds}."
        )
    figure, axes = panels(math.ceil(len(cases) / 2), min(2, len(cases)), width=5.2, height=2.5)
    for panel, case in zip(axes, cases, strict=False):
        _draw(panel, case, settings["test_images"])
    for panel in axes[len(cases) :]:
        panel.remove()
    legend_below(figure)
    out.figure(name, figure, "Time per image on one core, and top-1 accuracy (shorter is faster)")


def _timing_note(settings: Settings) -> str:
    return (
        f"The same models were timed {settings.get('repeats', 1)} times over, in "
        f"{settings['rounds']} interleaved rounds. A speed-up is the median of those repeats, with "
        "their range."
    )


def _points(measured: Measured, name: str, title: str) -> tuple[Table, Table]:
    """The main table, and that of the models with one share for all layers."""
    settings, cases = measured["settings"], list(map(_pooled, measured["cases"]))
    method = (
        "Batch 1, one thread, 224 pixels, no retraining. Accuracy is top-1 on "
        f"{settings['test_images']:,} images that nothing was fitted or tuned on. Points lost are "
        "against the original, and the CSV has half of a paired 95% interval. "
        f"{_timing_note(settings)} MACs include hashing."
    )
    table, even = _main_table(settings, cases, method, name, title), _arithmetic_table(method, name)
    for case in cases:
        for point in case["points"]:
            row = (label_of(case["network"]), point["kind"], point["setting"] or "none")
            is_even = point["kind"] in (lossy.EVEN_FIXED, lossy.EVEN_HASHED)
            (even if is_even else table).add(
                row, _metrics(case, point, settings) | _gain(case, point)
            )
    return table, even


def _untrained(record: Record, name: str) -> Table:
    note = (
        "These networks have RANDOM WEIGHTS, so they show speed and nothing of accuracy. No agreement "
        f"was asked for and nothing was pruned: {OURS} has each layer's fastest integer kernel. All "
        f"were calibrated on the same {record['settings']['int8_images']} photos. A random network "
        "magnifies rounding, so the outputs' errors, as shares of their size, are far above a trained "
        f"one's. Batch 1, one thread, 224 pixels. {_timing_note(record['settings'])}"
    )
    labels = ("network", "instructions", "runtime")
    table = Table(f"{name}-untrained", "Speed on random weights", labels, [note])
    table.show({"ms": "ms", _OVER_INT8: "speed", "over int8, range": "range", "error": "error"})
    for instructions, measured in ((_ALL, record), ("held to AVX2", record.get("held"))):
        for case in measured.get("untrained", []) if measured else []:
            rivals = [own for peer, own in case["seconds"].items() if peer != OURS]
            for runtime, seconds in case["seconds"].items():
                metrics: dict[str, Value] = {
                    "ms": 1e3 * median(seconds),
                    "error": case["errors"][runtime],
                }
                if rivals:
                    gain = _Gain.of(min(rivals, key=median), seconds, record["settings"]["rounds"])
                    metrics |= gain.cells(_OVER_INT8)
                table.add((case["network"], instructions, runtime), metrics)
    return table


def _main_table(settings: Settings, cases: list[Case], method: str, name: str, title: str) -> Table:
    choices = (
        f"accelerate got {settings['calibration_images']:,} unlabelled images, and its setting is the "
        f"agreement asked for. {lossy.FIXED} is the same call with integers=False. A setting says "
        f"exact if the call changed nothing. {lossy.FORCED} adds to {lossy.FIXED} patch tables at keep "
        f"{settings['forced_keep']}, in the fifth of the layers where they cost the least time. "
        f"{PHYSICAL} keeps as many filters in each layer as {lossy.FIXED}, by its group L2 criterion, "
        f"with no repair. The int8 peers were calibrated on {settings['int8_images']} images, and the "
        "speed-up is over the faster of them."
    )
    weights = weights_notes({case["network"]: case["weights"] for case in cases})
    labels = ("network", "method", "setting")
    table = Table(name, title, labels, [method, choices, *weights])
    table.show(
        {"accuracy (%)": "acc.", "lost (points)": "lost", "ms": "ms", _OVER_INT8: "speed"}
        | {"over int8, range": "range"}
    )
    return table


def _arithmetic_table(method: str, name: str) -> Table:
    note = (
        "Every layer has the same share of filters, and its readers are repaired. The gain is the "
        "MACs that fixed sets need for the same divergence, interpolated, over this row's MACs."
    )
    return Table(
        f"{name}-arithmetic",
        "Hashing against a fixed set, in arithmetic",
        ("network", "method", "setting"),
        [method, note],
        shown=["lost (points)", "divergence", "fewer MACs (x)", "gain (x)"],
        headings={"lost (points)": "lost", "fewer MACs (x)": "MACs (x)"},
    )


def _finding(table: Table, settings: Settings) -> str:
    first: dict[str, Any] = {"method": lossy.ACCELERATE, "setting": settings["agreements"][0]}
    if speeds := table.spans(_OVER_INT8, "network", **first):
        lost = table.spans("lost (points)", "network", **first)
        return (
            f"The speed-up of accelerate over the fastest int8 peer is {speeds}. "
            f"The points that it loses are {lost}."
        )
    speeds = table.spans("speed-up (x)", "network", method=lossy.FIXED)
    return f"Without integers, the speed-up of accelerate over the fastest fp32 peer is {speeds}."


def _pooled(case: Case) -> Case:
    """Where `accelerate` returned the exact model, every timing of it is a repeat of one figure."""

    def is_unchanged(point: Point) -> bool:
        chosen = case["reports"].get(f"{point['kind']} {point['setting']}")
        return chosen is not None and all(layer["choice"] == "exact" for layer in chosen["layers"])

    twins = [p for p in case["points"] if p["kind"] == lossy.EXACT or is_unchanged(p)]
    seconds = [t for point in twins for t in point["seconds"]]
    points: list[Point] = [
        {**p, "seconds": seconds, "setting": p["setting"] + _IS_EXACT * is_unchanged(p)}
        if p in twins
        else p
        for p in case["points"]
    ]
    return {**case, "points": points}


def _of_kind(case: Case, kind: str) -> list[Point]:
    return [point for point in case["points"] if point["kind"] == kind]


def _fastest(case: Case, kind: str) -> Point:
    return min(_of_kind(case, kind), key=lambda point: median(point["seconds"]))


def _paired_interval(point: Counts, images: int) -> float:
    mean, changed = (point["spoilt"] - point["mended"]) / images, point["spoilt"] + point["mended"]
    return 100 * _Z * math.sqrt((changed / images - mean**2) / images)


def _metrics(case: Case, point: Point, settings: Settings) -> dict[str, Value]:
    images, rounds = settings["test_images"], settings["rounds"]
    (exact,), share = _of_kind(case, lossy.EXACT), point["right"] / images
    metrics: dict[str, Value] = {
        "accuracy (%)": 100 * share,
        "accuracy +- (points)": 100 * _Z * math.sqrt(share * (1 - share) / images),
        "lost (points)": 100 * (point["spoilt"] - point["mended"]) / images,
        "+- (points)": _paired_interval(point, images),
        "agreement (%)": 100 * point["agreeing"] / images,
        "divergence": point["divergence"],
        "fewer MACs (x)": exact["macs"] / point["macs"],
        "ms": 1e3 * median(point["seconds"]),
    }
    for name, kind in (("speed-up (x)", FP32), (_OVER_INT8, INT8)):
        if _of_kind(case, kind):
            metrics |= _Gain.of(_fastest(case, kind)["seconds"], point["seconds"], rounds).cells(
                name
            )
    return metrics


def _gain(case: Case, point: Point) -> dict[str, Value]:
    fixed = sorted((p["divergence"], p["macs"]) for p in _of_kind(case, lossy.EVEN_FIXED))
    if (
        point["kind"] != lossy.EVEN_HASHED
        or not fixed
        or not 0 < fixed[0][0] <= point["divergence"] <= fixed[-1][0]
    ):
        return {}
    needed = np.exp(np.interp(math.log(point["divergence"]), *np.log(fixed).T))
    return {"gain (x)": float(needed / point["macs"])}


def _sources(cases: list[Case], settings: Settings, name: str) -> Table:
    note = (
        "Shares of the time that accelerate saves against the fastest fp32 peer. Each is against the "
        "call without it: integers against integers=False, and hashing against hashing=False too. "
        "Hashing's is zero where no layer was hashed."
    )
    table = Table(f"{name}-sources", "Where the time is saved", ("network", "agreement"), [note])
    table.headings = {"exact kernels (%)": "exact (%)", "fixed sets (%)": "fixed (%)"}
    for case in cases:
        (exact,), peer = _of_kind(case, lossy.EXACT), _fastest(case, FP32)
        by_key = {(p["kind"], p["setting"].removesuffix(_IS_EXACT)): p for p in case["points"]}
        for (kind, agreement), fixed in by_key.items():
            if kind == lossy.FIXED:
                hashed = by_key.get((lossy.HASHED, agreement), fixed)
                stages = (
                    peer,
                    exact,
                    fixed,
                    hashed,
                    by_key.get((lossy.ACCELERATE, agreement), hashed),
                )
                gains = [
                    _Gain.of(peer["seconds"], p["seconds"], settings["rounds"]) for p in stages
                ]
                saved = np.diff([-1 / gain.middle for gain in gains])
                names = ("exact kernels (%)", "fixed sets (%)", "hashing (%)", "integers (%)")
                shares = dict(zip(names, (100 * saved / saved.sum()).tolist(), strict=True))
                table.add(
                    (label_of(case["network"]), agreement), {"peer": peer["setting"], **shares}
                )
    return table


def _costs(cases: list[Case], settings: Settings, study: str) -> Table:
    forms = ", ".join({case["costs"]["integer_form"]: None for case in cases})
    note = (
        f"{OURS} is accelerate at {settings['agreements'][0]}, as it chose for batch 1 on one thread, "
        f"with the integer form {forms}. Each model was opened from its file for the memory. The "
        "call is one run of accelerate on one thread."
    ) + bool(settings["loads"]) * (
        " The first columns are speed-ups over the faster int8 peer under that load, as medians of "
        "the repeats. The peers are built for each batch size."
    )
    title = "Other loads, memory, files and the time to accelerate"
    table = Table(f"{study}-costs", title, ("network", "runtime"), [note, MEMORY_NOTE])
    loads = [
        f"batch {load['batch']}"
        if load["threads"] == 1
        else f"{load['threads']} threads" + f", batch {load['batch']}" * (load["batch"] > 1)
        for load in settings["loads"]
    ]
    table.show({f"{load} (x)": load for load in loads} | {name: name for name in _SIZES})
    for case in cases:
        costs = case["costs"]
        for name, size in costs["file_bytes"].items():
            metrics: dict[str, Value] = {"peak (MB)": costs["peak_mb"][name]}
            metrics["file (MB)"] = size and size / 1e6
            for label, load, seconds in zip(loads, settings["loads"], costs["loads"], strict=True):
                metrics[f"{label} (ms per image)"] = 1e3 * median(seconds[name]) / load["batch"]
                if rivals := [own for peer, own in seconds.items() if peer != OURS]:
                    gain = _Gain.of(min(rivals, key=median), seconds[name], load["rounds"])
                    metrics |= gain.cells(f"{label} (x)")
            if name == OURS:
                metrics["call (s)"] = costs["accelerate_seconds"]
            table.add((label_of(case["network"]), name), metrics)
    return table


def _draw(panel: Axes, case: Case, images: int) -> None:
    """The fastest peers of each type, and then ours: exact, and at the first agreement."""
    floats = [_fastest(case, kind) for kind in (FP32, BF16) if _of_kind(case, kind)]
    rows = {}
    for point in (*floats, *_of_kind(case, INT8)):
        peer, *types = point["setting"].split("-")
        rows[f"{_PEERS.get(peer, peer)}, {' and '.join(types or ['fp32'])}"] = point
    peers = len(rows)
    rows["alsh.optimize"] = _of_kind(case, lossy.EXACT)[0]
    rows["alsh.accelerate"] = (_of_kind(case, lossy.ACCELERATE) or _of_kind(case, lossy.FIXED))[0]
    points = list(rows.values())
    for places, label, colour in (
        (range(peers), "other runtimes", "#BBBBBB"),
        (range(peers, len(rows)), "this project", COLOURS[2]),
    ):
        times = [1e3 * median(points[i]["seconds"]) for i in places]
        scores = [100 * points[i]["right"] / images for i in places]
        bars = panel.barh(places, times, 0.7, color=colour, label=label)
        texts = [f"{t:.1f} ms, {score:.1f}%" for t, score in zip(times, scores, strict=True)]
        panel.bar_label(bars, texts, padding=3, fontsize=9)
    panel.set_yticks(range(len(rows)), rows)
    for text in panel.get_yticklabels()[peers:]:
        text.set(fontweight="bold", color=COLOURS[2])
    panel.invert_yaxis()
    panel.margins(x=0.45)
    panel.grid(False)
    head = ": convolutions, with a new head" * ("linear head" in case["weights"])
    panel.set(xlabel="Time (ms)", title=named(label_of(case["network"])) + head)
