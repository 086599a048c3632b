"""Accuracy against time on pretrained networks, with no retraining: `accelerate` and its peers."""

from dataclasses import asdict
from functools import partial
from typing import Any

import torch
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
from alsh.experiments.benchmark.real_networks import loadable
from alsh.experiments.benchmark.timing import (
    Seconds,
    core_count,
    first_call,
    interleaved,
    repeated,
    threads,
    with_memory,
)
from alsh.experiments.errors import UserError
from alsh.experiments.harness.setup import StudySetup
from alsh.experiments.reports.output import Output, median
from alsh.experiments.studies.common.pruning import PHYSICAL
from alsh.experiments.studies.own import lossy
from alsh.experiments.studies.own.accelerate_record import (
    FP32,
    LEAD_IN,
    OURS,
    Case,
    Costs,
    Load,
    Measured,
    Point,
    Record,
    Settings,
)
from alsh.experiments.studies.own.accelerate_record import Arithmetic as Arithmetic
from alsh.experiments.studies.own.accelerate_record import Counts as Counts
from alsh.experiments.studies.own.accelerate_report import write_all
from alsh.experiments.studies.own.accelerate_stages import Stages
from alsh.experiments.studies.own.accelerate_untrained import measure_untrained
from alsh.experiments.studies.own.isolation import held_peers, isolated
from alsh.experiments.studies.own.layer_rates import measure_layers
from alsh.experiments.studies.own.pretrained_tasks import Pretrained
from alsh.runtime.integer_forms import integer_form

PACKAGES = ("onnxruntime", "openvino", "nncf", "ncnn", "torch-pruning", "timm")
_WAKING, _MAC_IMAGES = 0.1, 16

Key = tuple[str, str]  # a point's kind and setting


def measure(setup: StudySetup) -> Record:
    settings: Settings = setup.settings("accelerate")
    if extension.native is None:
        raise UserError(extension.MISSING)
    record: Record = {**_measured(setup, settings)}
    if held_settings(settings)["networks"] and extension.form() == "avx512":
        record["held"] = isolated(measure_held, setup.overrides, avx2=True)
    return record


def measure_held(overrides: list[str]) -> Measured:
    """In a process that `isolated` holds to AVX2."""
    setup = StudySetup(overrides)
    return _measured(setup, held_settings(setup.settings("accelerate")))


def held_settings(settings: Settings) -> Settings:
    """Only the first agreement against the int8 peers, on fewer images."""
    held, peers = settings["held_to_avx2"], held_peers(settings["peers"])
    return {
        **settings,
        "networks": [name for name in settings["networks"] if name in held["networks"]],
        "test_images": min(held["test_images"], settings["test_images"]),
        "peers": [peer for peer in peers if number_type(peer) == "int8" and "bf16" not in peer],
        "controls": [],
        "loads": [],
        "arithmetic": {**settings["arithmetic"], "networks": []},
    }


def _measured(setup: StudySetup, settings: Settings) -> Measured:
    settings["peers"] = installed(settings["peers"])
    settings["loads"] = [load for load in settings["loads"] if load["threads"] <= core_count()]
    with threads(1), torch.no_grad():
        cases = []
        for name in loadable(settings["networks"]):
            stages = Stages(setup, name, settings)
            key = ["accelerate", stages.folder.name, {**settings, "networks": name}]
            cases.append(setup.remembered(key, partial(_case, stages)))
        has_rivals = "int8" in map(number_type, settings["peers"])
        names = settings["untrained"] if has_rivals else []
        untrained = [measure_untrained(setup, name, settings) for name in names]
    return {"settings": settings, "cases": cases, "untrained": untrained}


def report(record: Record, out: Output) -> None:
    write_all(record, out)


def _case(stages: Stages) -> Case:
    network, settings, forms = stages.network, stages.settings, stages.forms
    inputs, sample = _inputs(network, 1, settings["rounds"]), stages.sample[:_MAC_IMAGES]
    checked_errors(stages.runners, network.model, inputs[:3])
    runners = {(f"{number_type(peer)} peer", peer): run for peer, run in stages.runners.items()}
    models: dict[Key, nn.Module] = {(form.kind, form.setting): form.fast for form in forms}
    outputs, rounded = dict(zip(models, stages.form_outputs(), strict=True)), stages.peer_outputs()
    exact = (lossy.EXACT, "")
    outputs |= {key: rounded.get(key[1], outputs[exact]) for key in runners}
    if stages.name in settings["arithmetic"]["networks"]:
        fp32 = {peer: run for (kind, peer), run in runners.items() if kind == FP32}
        mildest = next(form for form in forms if form.kind == lossy.FIXED)
        outside, runners[outside], models[outside] = _torch_pruned(network, mildest, fp32, inputs)
        named = f"{PHYSICAL} {lossy.kept_shares(mildest.fast)}"
        outputs[outside] = stages.outputs({named: models[outside]})[named]
    runners |= {(form.kind, form.setting): partial(_channels_last, form.fast) for form in forms}
    by_name = {" ".join(key): run for key, run in runners.items()}
    seconds = repeated(by_name, inputs, settings["repeats"], LEAD_IN)
    macs = {key: round(alsh.summary(model, sample).macs) for key, model in models.items()}
    points: list[Point] = [
        {
            "kind": key[0],
            "setting": key[1],
            "macs": macs.get(key, macs[exact]),
            "seconds": seconds[" ".join(key)],
            **stages.counts(outputs[key], outputs[exact]),
        }
        for key in runners
    ]
    called = [form for form in forms if form.kind in (lossy.ACCELERATE, lossy.FIXED, lossy.HASHED)]
    return {
        "network": stages.name,
        "weights": network.description,
        "points": points,
        "reports": {
            f"{form.kind} {form.setting}": asdict(form.fast.report) | {"classes": []}
            for form in called
        },
        "costs": _costs(stages),
        "layers": measure_layers(forms[0].fast, [x for _, x in inputs[:16]]),
    }


def _inputs(network: Pretrained, batch: int, rounds: int) -> list[Inputs]:
    return [(x.contiguous(), x) for x in network.test(0, batch * (rounds + 1))[0].split(batch)]


def _torch_pruned(
    network: Pretrained, like: lossy.Form, fp32: dict[str, Runner], inputs: list[Inputs]
) -> tuple[Key, Runner, nn.Module]:
    """Torch-Pruning's model in the fastest fp32 peer, and optimized."""
    trial, example = interleaved(fp32, inputs[:10], lead_in=LEAD_IN), inputs[0][1]
    fastest = min(trial, key=lambda peer: median(trial[peer]))
    pruned = lossy.torch_pruned(network.model, example, lossy.kept_shares(like.fast))
    runner = Peers(pruned).build(fastest, example, 1)
    checked_errors({PHYSICAL: runner}, pruned, inputs[:3])
    return (PHYSICAL, f"{like.setting}, in {fastest}"), runner, alsh.optimize(pruned, example)


def _costs(stages: Stages) -> Costs:
    """Memory is that of a model that is opened from its file."""
    network, settings, peers = stages.network, stages.settings, stages.peers
    x, fast, file = _inputs(network, 1, 0)[0], stages.forms[0].fast, stages.made["forms"][0][2]
    rivals = [peer for peer in settings["peers"] if number_type(peer) == "int8"]
    sizes, peaks = {peer: peers.file_bytes(peer, x[1]) for peer in rivals}, {}
    sizes[OURS] = (stages.folder / file).stat().st_size
    openers: dict[str, Any] = {peer: partial(peers.build, peer, x[1], 1) for peer in rivals}
    openers[OURS] = lambda: partial(_channels_last, stages.opened(file))
    for name, opener in openers.items():
        runner, resident, _ = with_memory(opener)
        peaks[name] = first_call(runner, x, resident)[1]
        del runner

    def under(load: Load) -> Seconds:
        inputs = _inputs(network, load["batch"], load["rounds"])
        runners = {peer: peers.build(peer, inputs[0][1], load["threads"]) for peer in rivals}
        runners[OURS] = partial(_channels_last, fast)
        lead_in = _WAKING if load["threads"] > 1 else 0
        with threads(load["threads"]):
            return repeated(runners, inputs, settings["repeats"], lead_in)

    return {
        "loads": [under(load) for load in settings["loads"]],
        "peak_mb": peaks,
        "file_bytes": sizes,
        "accelerate_seconds": stages.made["seconds"],
        "integer_form": integer_form(),
    }


def _channels_last(model: nn.Module, x: tuple[Tensor, Tensor]) -> Any:
    return model(x[1])
