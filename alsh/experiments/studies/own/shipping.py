"""Shipping: time and memory to a fresh process's first answer, beside ONNX Runtime and OpenVINO."""

import json
import os
import subprocess
import sys
import time
from functools import partial
from pathlib import Path
from typing import TypedDict

import numpy as np
import torch

import alsh
import alsh.runtime
from alsh._base import extension
from alsh.experiments.benchmark import peers as peer_runtimes
from alsh.experiments.benchmark.peers import Peers, Runner, installed, number_type
from alsh.experiments.benchmark.real_networks import label_of
from alsh.experiments.benchmark.timing import Seconds, interleaved, threads
from alsh.experiments.errors import UserError
from alsh.experiments.harness.setup import StudySetup
from alsh.experiments.reports.output import Output, median, speed_up
from alsh.experiments.reports.tables import Table
from alsh.experiments.storage import file_digest, fingerprint, remembered
from alsh.experiments.studies.own.pretrained_tasks import Pretrained, load_pretrained
from alsh.runtime.integer_forms import integer_form

PACKAGES = ("onnxruntime", "openvino", "nncf", "timm")
_OURS, _LIMITED, _IN_PYTORCH = "alsh", "alsh-limited", "alsh.load"
_BASELINE = "onnxruntime"
_LEAD_IN = 0.015


class Network(TypedDict):
    name: str
    max_mb: float | None


class Settings(TypedDict):
    networks: list[Network]
    peers: list[str]
    agreement: float
    calibration_images: int
    int8_images: int
    test_images: int
    head_images: int
    processes: int
    rounds: int


class Start(TypedDict):
    seconds: float
    peak: float  # these three in MB
    first: float
    second: float


class Case(TypedDict):
    network: str
    weights: str
    file_mb: dict[str, float]
    accuracy: dict[str, float]
    starts: dict[str, list[Start]]
    seconds: Seconds


class Record(TypedDict):
    settings: Settings
    instructions: str
    cases: list[Case]


@torch.no_grad()
def measure(setup: StudySetup) -> Record:
    settings: Settings = setup.settings("shipping")
    if extension.native is None or sys.platform != "linux":
        raise UserError(
            extension.MISSING or "this study reads a process's memory as Linux tells it"
        )
    if unknown := [p for p in settings["peers"] if not p.startswith(("onnxruntime", "openvino"))]:
        raise UserError(f"studies.shipping.peers takes onnxruntime and openvino, not {unknown[0]}")
    with threads(1):
        cases = [_measure(setup, own, settings) for own in settings["networks"]]
    return {"settings": settings, "instructions": integer_form(), "cases": cases}


def _measure(setup: StudySetup, network: Network, settings: Settings) -> Case:
    counts = [settings["calibration_images"], settings["test_images"], settings["head_images"]]
    with torch.enable_grad():
        task = load_pretrained(setup, network["name"], *counts)
    key = [task.identity, counts, settings["int8_images"], settings["agreement"], integer_form()]
    folder = Path(setup.cfg.paths.runs) / "studies" / f"shipping-{fingerprint(key)}"
    folder.mkdir(parents=True, exist_ok=True)
    files = {_OURS: _accelerated(task, settings, folder, None)}
    if (limit := network["max_mb"]) and _megabytes(files[_OURS]) > limit:
        files[_LIMITED] = _accelerated(task, settings, folder, limit)
    runners: dict[str, Runner] = {
        own: partial(_on_array, alsh.runtime.load(path)) for own, path in files.items()
    }
    example = task.test(0, 1)[0]
    peers = Peers(task.model, task.calibration(0, settings["int8_images"])[0], folder)
    for peer in installed(settings["peers"]):
        runners[peer] = peers.build(peer, example, 1)
        files[peer] = _peer_file(peer, peers.onnx_file(example), folder)
    exact = [own for own in runners if own in settings["peers"] and number_type(own) == "fp32"]
    accuracy = {
        own: remembered(folder, file_digest(files[own]), partial(_accuracy, run, task, counts[1]))
        for own, run in runners.items()
        if own not in exact[:-1]  # they all give the original's answers
    }
    fast = alsh.load(files[_OURS])
    runners[_IN_PYTORCH] = lambda x: fast(x[0])
    inputs = [(x.contiguous(), x) for x in task.test(0, settings["rounds"] + 1)[0].split(1)]
    np.save(image := folder / "image.npy", inputs[0][0].numpy())
    answers = {own: int(np.argmax(runners[own](inputs[0]))) for own in files}
    turns = range(settings["processes"] + 1)  # the first fills the page cache, and that of bytecode
    starts = [{own: _start(own, files[own], image, answers[own]) for own in files} for _ in turns]
    return {
        "network": network["name"],
        "weights": task.description,
        "file_mb": {own: _megabytes(path) for own, path in files.items()},
        "accuracy": accuracy,
        "starts": {own: [turn[own] for turn in starts[1:]] for own in files},
        "seconds": interleaved(runners, inputs, lead_in=_LEAD_IN),
    }


def _on_array(model: alsh.runtime.Model, x: peer_runtimes.Inputs) -> np.ndarray:
    return model(x[0].numpy())


def _accelerated(task: Pretrained, settings: Settings, folder: Path, limit: float | None) -> Path:
    path = folder / f"{alsh.__version__}-{limit or 'unlimited'}.alsh"
    if not path.exists():
        images = task.calibration(0, settings["calibration_images"])[0]
        most = limit and 1e6 * limit
        alsh.save(alsh.accelerate(task.model, images, settings["agreement"], max_bytes=most), path)
    return path


def _peer_file(peer: str, onnx_file: str, folder: Path) -> Path:
    """In the runtime's own format, which it opens fastest."""
    if number_type(peer) == "int8":
        return next(folder.glob(f"int?-1.*/*.{'onnx' if peer.startswith(_BASELINE) else 'xml'}"))
    if peer == _BASELINE:
        return Path(onnx_file)
    if not (path := folder / "float.xml").exists():
        openvino = peer_runtimes._openvino()
        openvino.save_model(openvino.Core().read_model(onnx_file), path, compress_to_fp16=False)
    return path


def _megabytes(path: Path) -> float:
    files = [path, path.with_suffix(".bin")] if path.suffix == ".xml" else [path]
    return sum(own.stat().st_size for own in files) / 1e6


def _accuracy(run: Runner, task: Pretrained, count: int) -> float:
    pairs = (pair for x, y in task.test_batches(count) for pair in zip(x.split(1), y, strict=True))
    return 100 * sum(int(np.argmax(run((x.contiguous(), x)))) == int(y) for x, y in pairs) / count


def _start(runtime: str, path: Path, image: Path, answer: int) -> Start:
    script = Path(__file__).with_name("cold_start.py")
    command = [sys.executable, "-P", str(script), runtime.partition("-")[0], str(path), str(image)]
    # As after an install, every module is compiled to bytecode once.
    environment = os.environ | {"PYTHONPYCACHEPREFIX": str(image.with_name("bytecode"))}
    environment.pop("PYTHONDONTWRITEBYTECODE", None)
    started = time.perf_counter()
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True, env=environment) as process:
        assert process.stdout is not None
        said, seconds = process.stdout.readline(), time.perf_counter() - started
        memory = process.stdout.read()
    if process.returncode or said.strip() != str(answer):
        raise UserError(f"a fresh process of {runtime} did not answer with class {answer}")
    found: Start = json.loads(memory) | {"seconds": round(seconds, 4)}
    return found


def report(record: Record, out: Output) -> None:
    settings = record["settings"]
    limits = ", ".join(
        f"{own['max_mb']} MB for {label_of(own['name'])}"
        for own, case in zip(settings["networks"], record["cases"], strict=True)
        if _LIMITED in case["starts"]
    )
    notes = [
        f"One thread, batch 1, integer form {record['instructions']}. The first answer is timed from "
        f"starting Python, with the files in the page cache: medians of {settings['processes']} "
        "fresh processes, taken in turns. Ours includes the checksum and the kernels' checks. The "
        "peers open their own formats, with no cache of compiled models.",
        "Memory is resident, with mapped files. The first model adds the runtime's own code and "
        "working memory too, and a second copy of it does not.",
        f"Time per image is the median of {settings['rounds']} interleaved rounds, and accuracy is "
        f"top-1 on {settings['test_images']:,} images that no calibration saw. {_OURS} is "
        f"alsh.runtime with accelerate's file for an agreement of {settings['agreement']}, and "
        f"{_IN_PYTORCH} the same file in PyTorch."
        + f" {_LIMITED} limits the weights to {limits}."
        * bool(limits),
        *(f"{label_of(case['network'])}: {case['weights']}." for case in record["cases"]),
    ]
    table = Table(
        "shipping", "From a fresh process to its first answer", ["network", "runtime"], notes
    )
    shown = [
        "first answer (s)",
        "peak (MB)",
        "model adds (MB)",
        "file (MB)",
        "time (ms)",
        "accuracy (%)",
    ]
    table.show(
        dict(zip(shown, ["first s", "peak MB", "adds MB", "file MB", "ms", "top-1"], strict=True))
    )
    for case in record["cases"]:
        for runtime in case["seconds"]:
            table.add([label_of(case["network"]), runtime], _row(case, runtime))
    finding = f"A fresh process gives its first answer in {table.span('first answer (s)')} s."
    if all(_BASELINE in case["starts"] for case in record["cases"]):
        shares = [_row(case, _OURS) for case in record["cases"]]
        finding = (
            "alsh.runtime gives its first answer in at most "
            f"{max(row['first answer, of ONNX Runtime fp32'] for row in shares):.0%} of the time of "
            f"ONNX Runtime in fp32, and {max(row['peak, of ONNX Runtime fp32'] for row in shares):.0%} "
            "of its memory."
        )
    out.table(table, finding)


def _row(case: Case, runtime: str) -> dict[str, float]:
    def figures(name: str, key: str) -> list[float]:
        return [start[key] for start in case["starts"][name]]  # type: ignore[literal-required]

    seconds = case["seconds"]
    row = {"time (ms)": 1e3 * median(seconds[runtime])}
    if int8 := [seconds[name] for name in seconds if number_type(name) == "int8"]:
        row["over the fastest int8 peer (x)"] = speed_up(min(int8, key=median), seconds[runtime])
    if runtime in case["accuracy"]:
        row["accuracy (%)"] = case["accuracy"][runtime]
    if runtime in case["starts"]:
        row |= {
            "first answer (s)": median(figures(runtime, "seconds")),
            "peak (MB)": median(figures(runtime, "peak")),
            "model adds (MB)": median(figures(runtime, "first")),
            "a second adds (MB)": median(figures(runtime, "second")),
            "file (MB)": case["file_mb"][runtime],
        }
        for key, label in (("seconds", "first answer"), ("peak", "peak")):
            if _BASELINE in case["starts"]:
                share = speed_up(figures(runtime, key), figures(_BASELINE, key))
                row[f"{label}, of ONNX Runtime fp32"] = share
    return row
