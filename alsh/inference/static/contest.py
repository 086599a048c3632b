"""Chooses each convolution's kernel by timing the whole region, so that caches are as in real use."""

import copy
from collections import defaultdict
from collections.abc import Mapping
from functools import partial

from torch import Tensor

from alsh.inference.static.kernels import (
    EXACT,
    SKIPS_ZEROS,
    Kernel,
    can_run,
    pack,
    packed_weights,
    ranked,
)
from alsh.inference.static.region import Region, density
from alsh.inference.stopwatch import least_seconds
from alsh.runtime.ops import Conv, Shape
from alsh.runtime.packed import Packed

_MOST_NATIVE = 5
_WITHIN = 1.45  # a kernel is timed if its estimate is within this factor of the best one
_WORTH_TIMING = 100_000  # estimated cycles; below this the clock's noise would decide
_WORTH_ONEDNN = 1_000_000  # below this the call alone costs too much
_MOST_WEIGHTS = 2**23  # beyond this, packing each candidate would take seconds
_MARGIN = 0.98  # a later candidate must be this much faster
_FREE_BYTES, _SECONDS_PER_BYTE = 11e6, 2e-10  # beyond 11 MB, each 5 MB must save 1 ms
_CYCLES_PER_SECOND = 3e9


def choose_kernels(
    region: Region, inputs: tuple[Tensor, ...], pinned: Mapping[str, Kernel], skip_zeros: bool
) -> None:
    """Gives each convolution the fastest of its shortlist. `pinned` is keyed by a convolution's output."""
    images = region.program.slice_images(region.shapes([x.shape for x in inputs]))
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
    for turn in range(1, max(map(len, options.values()))):
        trials = {k: pack(convolutions[k], own[turn]) for k, own in options.items() if own[turn:]}
        challenger = copy.copy(region)
        challenger.use(trials)
        held, tried = least_seconds(
            [partial(seconds_by_operation, r, inputs) for r in (region, challenger)]
        )
        region.use(
            {
                key: trial
                for key, trial in trials.items()
                if priced(tried[key], trial) < _MARGIN * priced(held[key], region.packed[key])
            }
        )


def priced(seconds: float, packed: Packed) -> float:
    """A kernel's seconds, with a price on the memory of its weights."""
    return seconds + _memory_price(packed.weights.nbytes)


def _memory_price(size: float) -> float:
    """In seconds. Winograd's weights are up to seven times larger, often for little gain."""
    return max(0, size - _FREE_BYTES) * _SECONDS_PER_BYTE


def by_estimate(
    conv: Conv, x: Shape, density: float, precision: str = EXACT
) -> list[tuple[float, Kernel]]:
    """The kernels of one type with their estimated cycles and the price of memory, best first."""
    return sorted(
        (cycles + _CYCLES_PER_SECOND * _memory_price(4 * packed_weights(kernel, conv)), kernel)
        for cycles, kernel in ranked(conv, x, density, precision)
    )


def _shortlist(conv: Conv, x: Shape, density: float, skip_zeros: bool) -> list[Kernel]:
    estimates = by_estimate(conv, x, density)
    estimates = [(c, k) for c, k in estimates if skip_zeros or k.kind not in SKIPS_ZEROS]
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


def seconds_by_operation(region: Region, inputs: tuple[Tensor, ...]) -> dict[str, float]:
    """Of one call, by each operation's output."""
    seconds: defaultdict[str, float] = defaultdict(float)
    region.run(inputs, seconds)
    return seconds
