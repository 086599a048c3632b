"""Chooses each convolution's kernel by timing the whole region, so that caches are as in real use."""

import math
import time
from collections import defaultdict
from collections.abc import Mapping

from torch import Tensor

from alsh.inference.engine.candidates import SKIPS_ZEROS, Kernel, can_run, ranked
from alsh.inference.engine.ops import Conv, Shape
from alsh.inference.engine.packing import pack
from alsh.inference.engine.region import Region, density

_MOST_NATIVE = 5
_WITHIN = 1.45  # a kernel is timed if its estimate is within this factor of the best one
_WORTH_TIMING = 100_000  # estimated cycles; below this the clock's noise would decide
_WORTH_ONEDNN = 1_000_000  # below this the call alone costs too much
_MOST_WEIGHTS = 2**23  # beyond this, packing each candidate would take seconds
_MARGIN = 0.98  # a later candidate must be this much faster
_SECONDS_PER_ROUND, _FEWEST_RUNS, _MOST_RUNS = 0.15, 3, 12


def choose_kernels(
    region: Region, inputs: tuple[Tensor, ...], pinned: Mapping[str, Kernel], skip_zeros: bool
) -> None:
    """`pinned` is keyed by a convolution's output."""
    images = region.slice_images(region.shapes([x.shape for x in inputs]))
    inputs = tuple(x[:images] for x in inputs)
    shapes, values = region.shapes([x.shape for x in inputs]), region.convolution_inputs(inputs)
    convolutions = {conv.output: conv for conv in region.convolutions}
    densities = {key: density(values[conv.inputs[0]]) for key, conv in convolutions.items()}
    del values
    options = {
        key: [pinned[key]]
        if key in pinned
        else _shortlist(conv, shapes[conv.inputs[0]], densities[key], skip_zeros)
        for key, conv in convolutions.items()
    }
    for key, conv in convolutions.items():
        if region.packed[key].kernel != options[key][0]:
            region.use({key: pack(conv, options[key][0])})
    best = dict(region.packed)
    rounds = max(map(len, options.values()))
    fastest = dict.fromkeys(best, math.inf)
    for turn in range(rounds if rounds > 1 else 0):
        trial = {
            key: pack(convolutions[key], options[key][turn])
            if 0 < turn < len(options[key])
            else kept
            for key, kept in best.items()
        }
        region.use(trial)
        for key, seconds in _least_seconds(region, inputs).items():
            if key in best and seconds < fastest[key] * (1 if trial[key] is best[key] else _MARGIN):
                best[key], fastest[key] = trial[key], seconds
    region.use(best)


def _shortlist(conv: Conv, x: Shape, density: float, skip_zeros: bool) -> list[Kernel]:
    estimates = [
        pair for pair in ranked(conv, x, density) if skip_zeros or pair[1].kind not in SKIPS_ZEROS
    ]
    least = estimates[0][0]
    close = [kernel for cycles, kernel in estimates if cycles <= least * _WITHIN]
    if least < _WORTH_TIMING or conv.weight.numel() > _MOST_WEIGHTS:
        return close[:1]
    # The best of each kind comes first: estimates compare kinds less well than settings.
    leaders = [
        next(k for k in close if k.kind == kind) for kind in dict.fromkeys(k.kind for k in close)
    ]
    onednn = least >= _WORTH_ONEDNN and can_run(Kernel("onednn"), conv)
    return [*dict.fromkeys(leaders + close)][:_MOST_NATIVE] + [Kernel("onednn")] * onednn


def _least_seconds(region: Region, inputs: tuple[Tensor, ...]) -> dict[str, float]:
    least: dict[str, float] = {}
    deadline = time.perf_counter() + _SECONDS_PER_ROUND
    for run in range(_MOST_RUNS):
        if run >= _FEWEST_RUNS and time.perf_counter() > deadline:
            break
        seconds: defaultdict[str, float] = defaultdict(float)
        region.run(inputs, seconds)
        least = {key: min(value, least.get(key, math.inf)) for key, value in seconds.items()}
    return least
