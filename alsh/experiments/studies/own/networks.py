"""Exact speed: `optimize` against other runtimes on real networks and photos."""

import time
from functools import partial
from itertools import product
from pathlib import Path
from typing import Any, TypedDict

import torch
from matplotlib.axes import Axes
from torch import Tensor, nn

import alsh
from alsh._base import extension
from alsh.experiments.benchmark.peers import (
    Inputs,
    Peers,
    Runner,
    checked_errors,
    installed,
    number_type,
)
from alsh.experiments.benchmark.real_networks import (
    SMALL_VGG,
    Network,
    Photos,
    Weights,
    available_weights,
    label_of,
    load_network,
    loadable,
    weights_notes,
)
from alsh.experiments.benchmark.timing import (
    MEMORY_NOTE,
    Seconds,
    core_count,
    first_call,
    interleaved,
    threads,
    with_memory,
)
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
from alsh.experiments.reports.tables import Table, Value
from alsh.experiments.settings import plain
from alsh.experiments.storage import fingerprint, remembered
from alsh.experiments.studies.own.isolation import held_peers, isolated
from alsh.experiments.studies.own.layer_rates import Layer, layer_table, measure_layers

PACKAGES = ("onnxruntime", "openvino", "nncf", "ncnn", "timm")
_LEAD_IN = 0.015
_WAKING = 0.1  # the system takes this long to give a thread that slept a core of its own
_OURS, _CONTROL, _TWO_THREADS = "alsh", "alsh, no skipping", "alsh, 2 threads"


class Settings(TypedDict):
    peers: list[str]
    trained: list[str]
    trained_peers: list[str]
    untrained: list[str]
    large_batch: dict[str, int]
    hold_to_avx2: bool
    rounds: int
    calibration_images: int
    accuracy_images: int


class Job(TypedDict):
    settings: Settings
    network: str
    source: Weights
    root: str | None
    peers: list[str]
    folder: str
    batch: int
    held: bool  # to AVX2


class Costs(TypedDict):
    peak_mb: dict[str, float | None]
    optimize_mb: float | None
    optimize_seconds: float


class Case(Costs):
    network: str
    batch: int
    instructions: str
    weights: str
    error: dict[str, float]
    accuracy: dict[str, float]
    accuracy_images: int
    seconds: Seconds
    thread_seconds: Seconds  # ours on one thread and on two, interleaved with each other
    layers: list[Layer]
    absent: list[str]


class Record(TypedDict):
    settings: Settings
    own_photos: bool
    cases: list[Case]


def measure(setup: StudySetup) -> Record:
    settings: Settings = setup.settings("networks")
    shared = plain(setup.cfg.studies.imagenet)
    if extension.native is None:
        raise UserError(extension.MISSING)
    present = installed(settings["peers"] + settings["trained_peers"])
    holds = [False, True] if settings["hold_to_avx2"] and extension.form() == "avx512" else [False]
    cases = []
    for name in loadable(settings["trained"] + settings["untrained"]):
        trained = name in settings["trained"]
        peers = settings["peers"] + settings["trained_peers"] * trained
        source = available_weights(name, shared.get(name, {}) if trained else {"path": None})
        for batch, held in product(dict.fromkeys([1, settings["large_batch"].get(name, 1)]), holds):
            print(f"{name}, batch {batch}{', held to AVX2' * held}", flush=True)
            job: Job = {
                "settings": settings,
                "network": name,
                "source": source,
                "root": shared["root"],
                "peers": [peer for peer in peers if peer in present],
                "folder": str(Path(setup.cfg.paths.runs) / "studies"),
                "batch": batch,
                "held": held,
            }
            case: Case = isolated(measure_case, job, avx2=held)
            case["absent"] = [peer for peer in peers if peer not in case["seconds"]]
            cases.append(case)
    return {"settings": settings, "own_photos": shared["root"] is not None, "cases": cases}


@torch.no_grad()
def measure_case(job: Job) -> Case:
    """One network, batch size and instruction set, in a process of its own."""
    torch.set_num_threads(1)
    name, batch, photos = job["network"], job["batch"], Photos.under(job["root"])
    rounds, spare = job["settings"]["rounds"], job["settings"]["calibration_images"]
    side = 32 if name == SMALL_VGG else 224
    network = load_network(name, job["source"], photos.take(0, 4, side))
    example, pool = photos.take(0, batch, side), photos.take(spare, rounds + batch, side)
    inputs = [(x.contiguous(), x) for x in (pool[i : i + batch] for i in range(rounds + 1))]
    names = held_peers(job["peers"]) if job["held"] else job["peers"]
    folder = Path(job["folder"]) / f"networks-{fingerprint([network.identity, job['root'], spare])}"
    int8 = [peer for peer in names if peer.endswith("int8")]
    peers = Peers(network.timed, photos.take(0, spare) if int8 else None, folder)

    fast, costs = _with_costs(network.timed, peers, example, inputs[0])
    control = alsh.optimize(network.timed, example, skip_zeros=False)
    runners: dict[str, Runner] = {peer: peers.build(peer, example, 1) for peer in names}
    runners |= {_OURS: lambda x: fast(x[1]), _CONTROL: lambda x: control(x[1])}
    with threads(min(2, core_count())):
        tuned_for_two = alsh.optimize(network.timed, example)
    pair: dict[str, Runner] = {
        _OURS: runners[_OURS],
        _TWO_THREADS: partial(_on_two_threads, tuned_for_two),
    }
    error = checked_errors(runners | pair, network.timed, inputs[:3])
    scored = range(spare, min(spare + job["settings"]["accuracy_images"], len(photos.paths)))
    accuracy = {}
    if network.head is not None and photos.labels and scored and int8 and not job["held"]:
        chosen = {key: runners[key] for key in (_OURS, *int8)}
        key = [list(chosen), len(scored), extension.form()]
        accuracy = remembered(folder, key, partial(_accuracy, chosen, network, photos, scored))
    with threads(1):
        seconds = interleaved(runners, inputs, lead_in=_LEAD_IN)
        thread_seconds = interleaved(pair, inputs, lead_in=_WAKING) if core_count() > 1 else {}
        layers = measure_layers(fast, [x for _, x in inputs[:8]])
    return {
        "network": name,
        "batch": batch,
        "instructions": extension.form(),
        "weights": network.description,
        "error": error,
        "accuracy": accuracy,
        "accuracy_images": len(scored),
        "seconds": seconds,
        "thread_seconds": thread_seconds,
        "layers": layers if name in job["settings"]["trained"] else [],
        "absent": [],
        **costs,
    }


def _with_costs(
    model: nn.Module, peers: Peers, example: Tensor, x: Inputs
) -> tuple[nn.Module, Costs]:
    """The optimized model, and what it and PyTorch's cost in memory."""
    alsh.optimize(
        nn.Sequential(nn.Conv2d(3, 8, 3), nn.Flatten()), example[:1]
    )  # loads the libraries' code
    eager, resident, _ = with_memory(partial(peers.build, "pytorch", example, 1))
    peak = {"pytorch": first_call(eager, x, resident)[1]}
    start = time.perf_counter()
    fast, resident, building = with_memory(partial(alsh.optimize, model, example))
    seconds = round(time.perf_counter() - start, 1)
    peak[_OURS] = first_call(fast, x[1], resident)[1]
    return fast, {"peak_mb": peak, "optimize_mb": building, "optimize_seconds": seconds}


def _on_two_threads(model: nn.Module, x: Inputs) -> Any:
    torch.set_num_threads(2)
    out = model(x[1])
    torch.set_num_threads(1)
    return out


def _accuracy(
    runners: dict[str, Runner], network: Network, photos: Photos, scored: range
) -> dict[str, float]:
    assert network.head is not None and photos.labels is not None
    right = dict.fromkeys(runners, 0)
    for i in scored:
        x = photos.take(i, 1)
        for name, runner in runners.items():
            scores = network.head(torch.as_tensor(runner((x.contiguous(), x))))
            right[name] += int(scores.argmax()) == photos.labels[i]
    return {name: 100 * count / len(scored) for name, count in right.items()}


def report(record: Record, out: Output) -> None:
    cases, labels = record["cases"], ("network", "batch", "form")
    photos = "the given photos" if record["own_photos"] else "crops of scikit-learn's two photos"
    notes = [
        f"One thread, 224 pixels, on {photos}; medians of {record['settings']['rounds']} interleaved "
        "rounds, each with another photo. Every output is checked against PyTorch. AlexNet and "
        f"VGG-11 are their convolutions only; {SMALL_VGG} has a quarter of the width, at 32 pixels.",
        *weights_notes({case["network"]: case["weights"] for case in cases}),
    ]
    control = (
        "The last four columns are speed-ups: over that peer, over PyTorch, from skipping zeros and "
        "from a second thread. Zeros is against optimize(skip_zeros=False), which is tuned alike. "
        "Two threads have their own tuning, and are timed against one once both are awake."
    )
    title = "Exact speed against the fastest fp32 peer"
    summary = Table("networks", title, labels, [*notes, control])
    summary.headings = {
        "time (ms)": "ms",
        "fastest peer": "peer",
        "over it (x)": "over it",
        "over PyTorch (x)": "torch",
        "from zeros (x)": "zeros",
        "2 threads (x)": "2 threads",
    }
    title = "Time and accuracy in each runtime"
    times = Table("networks-runtimes", title, (*labels, "runtime"), [*notes])
    costs = Table("networks-costs", "Memory, and the cost of optimize", labels, [MEMORY_NOTE])
    for case in cases:
        row = [label_of(case["network"]), case["batch"], case["instructions"]]
        summary.add(row, _ratios(case))
        for name in [*case["seconds"], *case["absent"]]:
            times.add([*row, name], _runtime(case, name))
        costs.add(row, _costs(case))
    if counts := {case["accuracy_images"] for case in cases if case["accuracy"]}:
        times.notes.append(f"Accuracy is top-1 on {min(counts):,} photos that no calibration saw.")
    times.notes.append("The error is the largest difference from PyTorch, over the output's scale.")
    form = cases[0]["instructions"]
    shown = [case for case in cases if case["layers"] and case["instructions"] == form]
    gains = summary.spans("over it (x)", "network", batch=1, form=form)
    memory = costs.spans("ratio", "network", batch=1, form=form)
    out.table(
        summary,
        f"At batch 1, the speed-up over the fastest fp32 peer is {gains}.",
    )
    out.table(
        times,
        f"Our largest error is {max(case['error'][_OURS] for case in cases):.0e} of the output's scale.",
    )
    out.table(
        costs,
        f"At batch 1, our peak memory over PyTorch's is {memory}.",
    )
    if shown:
        out.table(
            *layer_table("networks-layers", {label_of(c["network"]): c["layers"] for c in shown})
        )
        figure, axes = panels(1, len(shown), width=3.6)
        for panel, case in zip(axes, shown, strict=True):
            _draw(panel, case)
        legend_below(figure)
        out.figure("networks", figure, f"Time per photo on one thread ({form.upper()})")


def _ratios(case: Case) -> dict[str, Value]:
    seconds, batch, pair = case["seconds"], case["batch"], case["thread_seconds"]
    ours = seconds[_OURS]
    peers = [n for n in seconds if not n.startswith(_OURS) and number_type(n) == "fp32"]
    fastest = min(peers, key=lambda name: median(seconds[name]))
    return {
        "time (ms)": 1e3 * median(ours) / batch,
        "fastest peer": fastest,
        "over it (x)": speed_up(seconds[fastest], ours),
        "over PyTorch (x)": speed_up(seconds["pytorch"], ours) if "pytorch" in seconds else None,
        "from zeros (x)": speed_up(seconds[_CONTROL], ours),
        "2 threads (x)": speed_up(pair[_OURS], pair[_TWO_THREADS]) if pair else None,
    }


def _runtime(case: Case, name: str) -> dict[str, Value]:
    if name in case["absent"]:
        return {"time (ms)": None}
    metrics: dict[str, Value] = {
        "time (ms)": 1e3 * median(case["seconds"][name]) / case["batch"],
        "error": case["error"][name],
    }
    if name in case["accuracy"]:
        metrics["accuracy (%)"] = case["accuracy"][name]
    return metrics


def _costs(case: Case) -> dict[str, Value]:
    theirs, ours = case["peak_mb"]["pytorch"], case["peak_mb"][_OURS]
    return {
        "PyTorch (MB)": theirs,
        "alsh (MB)": ours,
        "ratio": ours / theirs if ours and theirs else None,
        "optimize (s)": case["optimize_seconds"],
        "optimize (MB)": case["optimize_mb"],
    }


def _draw(panel: Axes, case: Case) -> None:
    names = list(case["seconds"])
    kinds = {
        "fp32 peers": COLOURS[7],
        "peers that change the outputs": COLOURS[1],
        "alsh": COLOURS[2],
    }
    kind_of = {
        name: 2 if name.startswith(_OURS) else int(number_type(name) != "fp32") for name in names
    }
    names.sort(key=kind_of.__getitem__)
    for kind, (label, colour) in enumerate(kinds.items()):
        times = {
            i: 1e3 * median(case["seconds"][n]) for i, n in enumerate(names) if kind_of[n] == kind
        }
        if times:
            bars = panel.barh(list(times), list(times.values()), 0.7, color=colour, label=label)
            panel.bar_label(bars, fmt="%.1f", padding=2, fontsize=8)
    panel.set_yticks(range(len(names)), names)
    panel.invert_yaxis()
    panel.margins(x=0.14)
    panel.set(xlabel="Time (ms)", title=named(label_of(case["network"])))
