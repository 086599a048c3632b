"""Accuracy against time on pretrained networks, with no retraining: `accelerate` and its peers."""

import math
import tempfile
from dataclasses import asdict
from functools import partial
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn
from tqdm import tqdm

import alsh
from alsh import _extension
from alsh.experiments.benchmark.peers import (
    Inputs,
    Peers,
    Runner,
    checked_errors,
    installed,
    number_type,
)
from alsh.experiments.benchmark.real_networks import loadable
from alsh.experiments.benchmark.timing import (
    Seconds,
    core_count,
    first_call,
    interleaved,
    threads,
    timed_once,
    with_memory,
)
from alsh.experiments.errors import UserError
from alsh.experiments.harness.setup import StudySetup
from alsh.experiments.reports.output import Output, median
from alsh.experiments.studies.common.pruning import PHYSICAL
from alsh.experiments.studies.own import lossy
from alsh.experiments.studies.own.accelerate_record import (
    FP32,
    INT8,
    OURS,
    Case,
    Costs,
    Counts,
    Load,
    Point,
    Record,
    Settings,
)
from alsh.experiments.studies.own.accelerate_record import Arithmetic as Arithmetic
from alsh.experiments.studies.own.accelerate_report import write_all
from alsh.experiments.studies.own.layer_rates import measure_layers
from alsh.experiments.studies.own.pretrained_tasks import Pretrained, load_pretrained
from alsh.inference.static.integer_forms import integer_form

PACKAGES = ("onnxruntime", "openvino", "nncf", "ncnn", "torch-pruning", "timm")
_LEAD_IN, _WAKING, _MAC_IMAGES = 0.015, 0.1, 16

Key = tuple[str, str]  # a point's kind and setting


def measure(setup: StudySetup) -> Record:
    settings: Settings = setup.settings("accelerate")
    if _extension.native is None:
        raise UserError(_extension.MISSING)
    settings["peers"] = installed(settings["peers"])
    settings["loads"] = [load for load in settings["loads"] if load["threads"] <= core_count()]
    sizes = (settings["calibration_images"], settings["test_images"], settings["head_images"])
    cases = []
    for name in loadable(settings["networks"]):
        with threads(1), torch.no_grad():
            network = load_pretrained(setup, name, *sizes)
            forms = (_extension.form(), integer_form())
            key = ["accelerate", network.identity, {**settings, "networks": name}, *forms]
            cases.append(
                setup.remembered(key, partial(_case, name, network, settings, setup.cfg.seed))
            )
    return {"settings": settings, "cases": cases}


def report(record: Record, out: Output) -> None:
    write_all(record, out)


def _forms(
    name: str, network: Pretrained, settings: Settings, seed: int
) -> tuple[list[lossy.Form], float]:
    """The first is `accelerate` at the first agreement, and these are the seconds that it took."""
    count, (first, *others) = settings["calibration_images"], settings["agreements"]
    images = [network.calibration(i, min(16, count - i))[0] for i in range(0, count, 16)]

    def call() -> tuple[lossy.LossyForms, lossy.Form]:
        maker = lossy.LossyForms(network.model, iter(images), seed)
        return maker, maker.with_integers(first)

    (maker, form), seconds = timed_once(call)
    forms = [form, *map(maker.with_integers, others)]
    forms += maker.accelerated(settings["float_agreements"])
    if name in (even := settings["arithmetic"])["networks"]:
        mildest = next(form for form in forms if form.kind == lossy.FIXED)
        forms.append(maker.forced(mildest, settings["forced_keep"]))
        forms += maker.even(even["fixed"], even["hashed"])
    return forms, seconds


def _case(name: str, network: Pretrained, settings: Settings, seed: int) -> Case:
    forms, call_seconds = _forms(name, network, settings, seed)
    called = [f for f in forms if f.kind in (lossy.ACCELERATE, lossy.FIXED, lossy.HASHED)]
    sample = network.calibration(0, max(settings["int8_images"], _MAC_IMAGES))[0]
    example, exact = sample[:1], next(form.fast for form in forms if form.kind == lossy.EXACT)
    inputs = _inputs(network, 1, settings["rounds"])

    peers = Peers(network.model, sample[: settings["int8_images"]])
    runners = {
        (f"{number_type(peer)} peer", peer): peers.build(peer, example, 1)
        for peer in settings["peers"]
    }
    checked_errors({peer: run for (_, peer), run in runners.items()}, network.model, inputs[:3])
    # A peer that gives a model's outputs is scored through our kernels, which are faster.
    models: dict[Key, nn.Module] = {key: exact for key in runners if key[0] == FP32}
    if name in settings["arithmetic"]["networks"]:
        fp32 = {peer: runners[kind, peer] for kind, peer in models}
        mildest = next(form for form in forms if form.kind == lossy.FIXED)
        outside, runners[outside], models[outside] = _torch_pruned(network, mildest, fp32, inputs)
    models |= {(form.kind, form.setting): form.fast for form in forms}
    ours: dict[nn.Module, Runner] = {f.fast: partial(_channels_last, f.fast) for f in forms}
    runners |= {(form.kind, form.setting): ours[form.fast] for form in forms}

    scorers = {key: models.get(key) or runner for key, runner in runners.items()}
    counts = _scored(set(scorers.values()), exact, network, settings["test_images"])
    timed_as = {run: " ".join(key) for key, run in runners.items()}  # a model is timed once
    seconds = _repeated({key: run for run, key in timed_as.items()}, inputs, settings, _LEAD_IN)
    points: list[Point] = [
        {
            "kind": key[0],
            "setting": key[1],
            "macs": round(alsh.summary(models.get(key, exact), sample[:_MAC_IMAGES]).macs),
            "seconds": seconds[timed_as[runners[key]]],
            **counts[scorer],
        }
        for key, scorer in scorers.items()
    ]
    fast, rivals = forms[0].fast, [peer for kind, peer in runners if kind == INT8]
    return {
        "network": name,
        "weights": network.description,
        "points": points,
        "reports": {f"{form.kind} {form.setting}": asdict(form.fast.report) for form in called},
        "costs": _costs(fast, call_seconds, peers, rivals, network, settings),
        "layers": timed_once(partial(measure_layers, fast, [x for _, x in inputs[:16]]))[0],
    }


def _inputs(network: Pretrained, batch: int, rounds: int) -> list[Inputs]:
    return [(x.contiguous(), x) for x in network.test(0, batch * (rounds + 1))[0].split(batch)]


def _repeated(
    runners: dict[str, Runner], inputs: list[Inputs], settings: Settings, lead_in: float
) -> Seconds:
    repeats = [interleaved(runners, inputs, lead_in=lead_in) for _ in range(settings["repeats"])]
    return {name: [t for repeat in repeats for t in repeat[name]] for name in runners}


def _torch_pruned(
    network: Pretrained, like: lossy.Form, fp32: dict[str, Runner], inputs: list[Inputs]
) -> tuple[Key, Runner, nn.Module]:
    """Torch-Pruning's model in the fastest fp32 peer, and optimized."""
    trial, example = interleaved(fp32, inputs[:10], lead_in=_LEAD_IN), inputs[0][1]
    fastest = min(trial, key=lambda peer: median(trial[peer]))
    pruned = lossy.torch_pruned(network.model, example, lossy.kept_shares(like.fast))
    runner = Peers(pruned).build(fastest, example, 1)
    checked_errors({PHYSICAL: runner}, pruned, inputs[:3])
    return (PHYSICAL, f"{like.setting}, in {fastest}"), runner, alsh.optimize(pruned, example)


def _costs(
    fast: nn.Module,
    seconds: float,
    peers: Peers,
    rivals: list[str],
    network: Pretrained,
    settings: Settings,
) -> Costs:
    """Memory is that of a model that is opened from its file."""
    x = _inputs(network, 1, 0)[0]
    sizes = {peer: peers.file_bytes(peer, x[1]) for peer in rivals}
    with tempfile.TemporaryDirectory() as folder:
        alsh.save(fast, path := Path(folder) / "fast.pt")
        sizes[OURS], peaks = path.stat().st_size, {}
        openers = {peer: partial(peers.build, peer, x[1], 1) for peer in rivals}
        for name, opener in {**openers, OURS: partial(_opened, path, network.model)}.items():
            runner, resident, _ = with_memory(opener)
            peaks[name] = first_call(runner, x, resident)[1]
            del runner

    def under(load: Load) -> Seconds:
        inputs = _inputs(network, load["batch"], load["rounds"])
        runners = {peer: peers.build(peer, inputs[0][1], load["threads"]) for peer in rivals}
        runners[OURS] = partial(_channels_last, fast)
        lead_in = _WAKING if load["threads"] > 1 else 0
        with threads(load["threads"]):
            return _repeated(runners, inputs, settings, lead_in)

    return {
        "loads": [under(load) for load in settings["loads"]],
        "peak_mb": peaks,
        "file_bytes": sizes,
        "accelerate_seconds": seconds,
        "integer_form": integer_form(),
    }


def _opened(path: Path, model: nn.Module) -> Runner:
    return partial(_channels_last, alsh.load(path, model))


def _channels_last(model: nn.Module, x: tuple[Tensor, Tensor]) -> Any:
    return model(x[1])


def _scored(
    scorers: set[nn.Module | Runner], exact: nn.Module, network: Pretrained, count: int
) -> dict[nn.Module | Runner, Counts]:
    outputs: dict[nn.Module | Runner, list[Tensor]] = {scorer: [] for scorer in scorers}
    labels = []
    for x, y in tqdm(network.test_batches(count), "scoring", math.ceil(count / 16), disable=None):
        labels.append(y)
        for scorer, found in outputs.items():
            if isinstance(scorer, nn.Module):
                found.append(scorer(x))
            else:
                found += [torch.tensor(scorer((one.contiguous(), one))) for one in x.split(1)]
    truth, wanted = torch.cat(labels), torch.cat(outputs[exact]).log_softmax(1)
    counts: dict[nn.Module | Runner, Counts] = {}
    for scorer, found in outputs.items():
        got = torch.cat(found).log_softmax(1)
        right, was_right = got.argmax(1) == truth, wanted.argmax(1) == truth
        counts[scorer] = {
            "right": int(right.sum()),
            "spoilt": int((was_right & ~right).sum()),
            "mended": int((right & ~was_right).sum()),
            "agreeing": int((got.argmax(1) == wanted.argmax(1)).sum()),
            "divergence": round(float((wanted.exp() * (wanted - got)).sum(1).mean()), 5),
        }
    return counts
