"""Accuracy against time on pretrained networks, with no retraining: `accelerate` and its peers."""

import math
from collections.abc import Mapping
from dataclasses import asdict
from functools import partial
from typing import Any, TypedDict

import numpy as np
import torch
from matplotlib.axes import Axes
from torch import Tensor, nn
from tqdm import tqdm

import alsh
from alsh import _extension
from alsh.experiments.benchmark.peers import Peers, Runner, checked_errors, installed
from alsh.experiments.benchmark.real_networks import weights_notes
from alsh.experiments.benchmark.timing import interleaved, threads
from alsh.experiments.errors import UserError
from alsh.experiments.harness.setup import StudySetup
from alsh.experiments.reports.output import (
    Output,
    legend_below,
    median,
    method_style,
    named,
    panels,
    speed_up,
)
from alsh.experiments.reports.tables import Table, Value
from alsh.experiments.studies.common.pruning import PHYSICAL
from alsh.experiments.studies.own import lossy
from alsh.experiments.studies.own.pretrained_tasks import Pretrained, load_pretrained

PACKAGES = ("onnxruntime", "openvino", "nncf", "ncnn", "torch-pruning")
_FP32, _INT8 = "fp32 peer", "int8 peer"
_LEAD_IN, _MAC_IMAGES, _Z = 0.015, 16, 1.96
_POINTS_IN_VIEW = 6
_IS_EXACT = ": exact"  # after the setting of a point in which nothing was pruned


class Arithmetic(TypedDict):
    networks: list[str]
    fixed: list[float]
    hashed: list[lossy.EvenHashing]


class Settings(TypedDict):
    networks: list[str]
    peers: list[str]
    agreements: list[float]
    calibration_images: int
    int8_images: int
    test_images: int
    head_images: int
    rounds: int
    forced_keep: float
    arithmetic: Arithmetic


class Counts(TypedDict):
    """Of test images. The last four are against the exact model."""

    right: int
    spoilt: int
    mended: int
    agreeing: int
    divergence: float


class Point(Counts):
    kind: str
    setting: str
    macs: int
    seconds: list[float]


class Case(TypedDict):
    network: str
    weights: str
    points: list[Point]
    reports: dict[str, Any]  # of accelerate, by kind and agreement


class Record(TypedDict):
    settings: Settings
    cases: list[Case]


def measure(setup: StudySetup) -> Record:
    settings: Settings = setup.settings("accelerate")
    if _extension.native is None:
        raise UserError(_extension.MISSING)
    settings["peers"] = installed(settings["peers"])
    sizes = (settings["calibration_images"], settings["test_images"], settings["head_images"])
    cases = []
    for name in settings["networks"]:
        with threads(1), torch.no_grad():
            network = load_pretrained(setup, name, *sizes)
            key = [
                "accelerate",
                network.identity,
                {**settings, "networks": name},
                _extension.form(),
            ]
            cases.append(
                setup.remembered(key, partial(_case, name, network, settings, setup.cfg.seed))
            )
    return {"settings": settings, "cases": cases}


def _case(name: str, network: Pretrained, settings: Settings, seed: int) -> Case:
    count = settings["calibration_images"]
    images = (
        network.calibration(first, min(16, count - first))[0] for first in range(0, count, 16)
    )
    maker = lossy.LossyForms(network.model, images, seed)
    forms = maker.accelerated(settings["agreements"])
    reports = {f"{f.kind} {f.setting}": asdict(f.fast.report) for f in forms[1:] if f.fast.report}
    mildest = next(form for form in forms if form.kind == lossy.FIXED)
    forms.append(maker.forced(mildest, settings["forced_keep"]))
    if name in (even := settings["arithmetic"])["networks"]:
        forms += maker.even(even["fixed"], even["hashed"])
    del maker
    sample = network.calibration(0, max(settings["int8_images"], _MAC_IMAGES))[0]
    example, exact = sample[:1], forms[0].fast
    inputs = [(x.contiguous(), x) for x in network.test(0, settings["rounds"] + 1)[0].split(1)]

    peers = Peers(network.model, sample[: settings["int8_images"]])
    runners = {(_kind(peer), peer): peers.build(peer, example, 1) for peer in settings["peers"]}
    checked_errors({peer: run for (_, peer), run in runners.items()}, network.model, inputs[:3])
    fp32 = {peer: runner for (kind, peer), runner in runners.items() if kind == _FP32}
    trial = interleaved(fp32, inputs[:10], lead_in=_LEAD_IN)
    fastest = min(trial, key=lambda peer: median(trial[peer]))
    pruned = lossy.torch_pruned(network.model, example, lossy.kept_shares(mildest.fast))
    outside = (PHYSICAL, f"{mildest.setting}, in {fastest}")
    runners[outside] = Peers(pruned).build(fastest, example, 1)
    checked_errors({PHYSICAL: runners[outside]}, pruned, inputs[:3])

    # A peer that gives a model's outputs is scored through our kernels, which are faster.
    models: dict[tuple[str, str], nn.Module] = {(f.kind, f.setting): f.fast for f in forms}
    runners |= {key: partial(_channels_last, model) for key, model in models.items()}
    models |= {key: exact for key in runners if key[0] == _FP32}
    models[outside] = alsh.optimize(pruned, example)
    scorers = {key: models.get(key) or runner for key, runner in runners.items()}
    counts = _scored(set(scorers.values()), exact, network, settings["test_images"])
    seconds = interleaved(
        {" ".join(key): run for key, run in runners.items()}, inputs, lead_in=_LEAD_IN
    )
    points: list[Point] = [
        {
            "kind": key[0],
            "setting": key[1],
            "macs": round(alsh.summary(models.get(key, exact), sample[:_MAC_IMAGES]).macs),
            "seconds": seconds[" ".join(key)],
            **counts[scorer],
        }
        for key, scorer in scorers.items()
    ]
    return {"network": name, "weights": network.description, "points": points, "reports": reports}


def _kind(peer: str) -> str:
    return _INT8 if peer.endswith("int8") else _FP32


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


def report(record: Record, out: Output) -> None:
    settings, cases = record["settings"], list(map(_without_repeats, record["cases"]))
    images, labels = settings["test_images"], ("network", "method", "setting")
    method = (
        f"Batch 1, one thread, 224 pixels, no retraining. Accuracy is top-1 on {images:,} images that "
        "nothing was fitted or tuned on. Points lost are against the original, with half of a paired "
        f"95% interval. Times are medians of {settings['rounds']} interleaved rounds of the same models, "
        "and the speed-up is over the fastest fp32 peer. MACs include hashing."
    )
    choices = (
        f"accelerate got {settings['calibration_images']:,} unlabelled images, and its setting is the "
        f"agreement asked for. It may always hash; a row says {lossy.FIXED} if it chose not to, "
        "and its setting says exact if it pruned nothing. "
        f"{lossy.FORCED} adds patch tables at keep {settings['forced_keep']} to the fifth of the layers "
        f"where they cost the least time. {PHYSICAL} keeps as many filters in each layer as accelerate "
        "did, by its group L2 criterion, with no repair; where accelerate pruned nothing, neither did it."
    )
    weights = weights_notes({case["network"]: case["weights"] for case in cases})
    shown = ["accuracy (%)", "lost (points)", "+- (points)", "ms", "speed-up (x)"]
    table = Table(
        "accelerate", "Accuracy against time", labels, [method, choices, *weights], shown=shown
    )
    table.headings = {
        "accuracy (%)": "acc. (%)",
        "lost (points)": "lost",
        "+- (points)": "+-",
        "speed-up (x)": "speed (x)",
    }
    even = Table(
        "accelerate-arithmetic",
        "Hashing against a fixed set, in arithmetic",
        ("network", "method", "setting"),
        [
            method,
            "Every layer has the same share of filters, and its readers are repaired. The gain is the "
            "MACs that fixed sets need for the same divergence, interpolated, over this row's MACs.",
        ],
        shown=["lost (points)", "divergence", "fewer MACs (x)", "gain (x)"],
        headings={"lost (points)": "lost", "fewer MACs (x)": "MACs (x)"},
    )
    for case in cases:
        for point in case["points"]:
            row, metrics = (
                (case["network"], point["kind"], point["setting"] or "none"),
                _metrics(case, point, images),
            )
            is_even = point["kind"] in (lossy.EVEN_FIXED, lossy.EVEN_HASHED)
            (even if is_even else table).add(row, metrics | _gain(case, point))
    speeds = table.spans("speed-up (x)", "network", method=lossy.FIXED)
    lost = table.span("lost (points)", method=lossy.FIXED)
    out.table(
        table,
        f"The speed-up of accelerate over the fastest fp32 peer is {speeds}. It loses {lost} points.",
    )
    if even.rows:
        out.table(
            even, f"At equal divergence, hashing needs {even.span('gain (x)')} times fewer MACs."
        )
    sources = _sources(cases)
    out.table(sources, f"Hashing's own share of the time saved is {sources.span('hashing (%)')}%.")
    figure, axes = panels(1, len(cases), width=4.2, height=3.6)
    for panel, case in zip(axes, cases, strict=True):
        _draw(panel, case, images)
    legend_below(figure)
    out.figure(
        "accelerate",
        figure,
        "Accuracy against time, with no retraining (bars: paired 95% intervals)",
    )


def _without_repeats(case: Case) -> Case:
    """Where `accelerate` returned the exact model, its rows are that model's, timed once."""
    (exact,) = _of_kind(case, lossy.EXACT)
    points: list[Point] = []
    for point in case["points"]:
        chosen = case["reports"].get(f"{point['kind']} {point['setting']}")
        is_exact = chosen and all(layer["choice"] == "exact" for layer in chosen["layers"])
        points.append(
            {**point, "seconds": exact["seconds"], "setting": point["setting"] + _IS_EXACT}
            if is_exact
            else point
        )
    return {**case, "points": points}


def _of_kind(case: Case, kind: str) -> list[Point]:
    return [point for point in case["points"] if point["kind"] == kind]


def _fastest(case: Case, kind: str = _FP32) -> Point:
    return min(_of_kind(case, kind), key=lambda point: median(point["seconds"]))


def _paired_interval(point: Counts, images: int) -> float:
    mean, changed = (point["spoilt"] - point["mended"]) / images, point["spoilt"] + point["mended"]
    return 100 * _Z * math.sqrt((changed / images - mean**2) / images)


def _metrics(case: Case, point: Point, images: int) -> dict[str, Value]:
    (exact,), share = _of_kind(case, lossy.EXACT), point["right"] / images
    return {
        "accuracy (%)": 100 * share,
        "accuracy +- (points)": 100 * _Z * math.sqrt(share * (1 - share) / images),
        "lost (points)": 100 * (point["spoilt"] - point["mended"]) / images,
        "+- (points)": _paired_interval(point, images),
        "agreement (%)": 100 * point["agreeing"] / images,
        "divergence": point["divergence"],
        "fewer MACs (x)": exact["macs"] / point["macs"],
        "ms": 1e3 * median(point["seconds"]),
        "speed-up (x)": speed_up(_fastest(case)["seconds"], point["seconds"]),
    }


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


def _sources(cases: list[Case]) -> Table:
    note = (
        "Shares of the time that accelerate saves against the fastest fp32 peer. Hashing's is against "
        "the same call with hashing=False, and is zero where no layer was hashed."
    )
    table = Table("accelerate-sources", "Where the time is saved", ("network", "agreement"), [note])
    for case in cases:
        (exact,), peer = _of_kind(case, lossy.EXACT), _fastest(case)
        hashed = {point["setting"]: point for point in _of_kind(case, lossy.HASHED)}
        for fixed in _of_kind(case, lossy.FIXED):
            stages = (peer, exact, fixed, hashed.get(fixed["setting"], fixed))
            saved = np.diff([-1 / speed_up(peer["seconds"], point["seconds"]) for point in stages])
            names = ("exact kernels (%)", "fixed sets (%)", "hashing (%)")
            shares: Mapping[str, float] = dict(
                zip(names, (100 * saved / saved.sum()).tolist(), strict=True)
            )
            table.add((case["network"], fixed["setting"]), {"peer": peer["setting"], **shares})
    return table


def _draw(panel: Axes, case: Case, images: int) -> None:
    (exact,) = _of_kind(case, lossy.EXACT)
    top = 100 * exact["right"] / images
    floor = top - _POINTS_IN_VIEW
    panel.axhspan(top - 1, top, color="k", alpha=0.06, linewidth=0, label="within a point")
    for kind in (_FP32, _INT8, PHYSICAL, lossy.EXACT, lossy.FIXED, lossy.HASHED, lossy.FORCED):
        for point in _of_kind(case, kind):
            if point["setting"].endswith(_IS_EXACT):
                continue
            x, y = 1e3 * median(point["seconds"]), 100 * point["right"] / images
            error = _paired_interval(point, images) if y > floor else 0
            panel.errorbar(
                x,
                max(y, floor),
                error,
                capsize=2,
                linestyle="",
                label=kind,
                **method_style(kind, 6),
            )
            is_named = kind in (_FP32, _INT8) and (
                point is _fastest(case, kind) or point["setting"] == "pytorch"
            )
            text = point["setting"].removesuffix("-int8") if is_named else ""
            text = f"{text} {y:.1f}%, off the scale".strip() if y < floor else text
            upright: dict[str, Any] = {
                "rotation": 90,
                "ha": "center",
                "va": "bottom",
                "fontsize": 7,
            }
            panel.annotate(
                text, (x, max(y + error, floor)), (0, 5), textcoords="offset points", **upright
            )
    panel.set(
        xlabel="Time per image (ms)", ylabel="Top-1 accuracy (%)", title=named(case["network"])
    )
    panel.set(xlim=(0, None), ylim=(floor - 0.3, top + 2.8))
