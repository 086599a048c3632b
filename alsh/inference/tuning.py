"""Gives each layer of an optimized model its kernel: a pinned one, or the fastest that is timed."""

import copy
import math
import time
import warnings
from collections import Counter
from collections.abc import Iterator, Mapping
from contextlib import suppress
from functools import partial
from typing import Any

from torch import Tensor, nn

from alsh.graph.calls import Call
from alsh.graph.checking import Check
from alsh.graph.state import leaving_no_trace
from alsh.inference.dynamic.native_backend import NativeBackend
from alsh.inference.dynamic.stage import Stage
from alsh.inference.kernel_choices import KernelChoices
from alsh.inference.optimized import Optimized
from alsh.inference.probe import like_a_photo
from alsh.inference.static.contest import choose_kernels
from alsh.inference.static.kernels import Kernel, can_run
from alsh.inference.static.kernels.sparse import sparse_kernels
from alsh.inference.static.region import Region
from alsh.inference.stopwatch import least_seconds
from alsh.nn.compact import Compact
from alsh.runtime.ops import Conv

_WORTH_TIMING = 10**7  # a stage's multiply-adds with every filter
_DENSEST = 0.5  # with more non-zeros than this, gathering a stage's weights cannot pay


class PinError(ValueError):
    """The pinned kernels do not suit this model."""


def choose_and_check(
    fast: Optimized, example: Call, check: Check, pins: Mapping[str, Kernel], skip_zeros: bool
) -> None:
    """`fast` has passed `check` with the plainest kernels, and returns to them if others fail it."""
    before, regions = choices_of(fast), [m for m in fast.modules() if isinstance(m, Region)]
    stages = {module: module.kernel for module in fast.modules() if isinstance(module, Stage)}
    tune(fast, example, pins, skip_zeros)
    if choices_of(fast) != before and (fault := check.fault(fast)):
        if pins:
            raise PinError(f"kernels: with these the model is not exact enough: {fault}")
        warnings.warn(f"using slower kernels, because with the fastest ones {fault}", stacklevel=4)
        for region in regions:
            region.use_plainest()
        for stage, kernel in stages.items():
            stage.kernel = kernel


def tune(model: nn.Module, example: Call, pins: Mapping[str, Kernel], skip_zeros: bool) -> None:
    """Without a check of the outputs."""
    layers = {key: (module, conv) for key, module, conv in keyed_layers(model)}
    _check_pins(layers, pins)
    if not layers:
        return
    pinned = {(layers[key][0], getattr(layers[key][1], "output", "")): k for key, k in pins.items()}
    waiting = {module for module, _ in layers.values()}
    chosen: dict[Stage, NativeBackend] = {}
    tuned: dict[Region, Region] = {}  # the trial run leaves no trace in the model itself

    def choose(module: nn.Module, inputs: tuple[Any, ...]) -> None:
        if module in waiting:
            own = {output: kernel for (owner, output), kernel in pinned.items() if owner is module}
            if isinstance(module, Region):
                tuned[module] = copy.copy(module)
                choose_kernels(tuned[module], inputs, own, skip_zeros)
            elif isinstance(module, Stage):
                chosen[module] = _stage_kernel(module, inputs[0], own.get(""), skip_zeros)
            waiting.remove(module)

    # What a plain function has captured would be put back too, and the choices lost.
    hooks = [module.register_forward_pre_hook(partial(choose)) for module in waiting]
    try:
        with leaving_no_trace(model, example.tensors()[0].device):
            with suppress(Exception):  # the user's code may refuse a drawn input
                example.clone().map(like_a_photo).on(model)
            if waiting:
                example.clone().on(model)
    finally:
        for hook in hooks:
            hook.remove()
    for stage, kernel in chosen.items():
        stage.kernel = kernel
    for region, own in tuned.items():
        region.use(own.packed)


def choices_of(model: nn.Module) -> KernelChoices:
    """The kernels that its layers have now."""
    return KernelChoices(
        (key, str(module.kernel.choice if conv is None else module.packed[conv.output].kernel))
        for key, module, conv in keyed_layers(model)
    )


def keyed_layers(model: nn.Module) -> Iterator[tuple[str, Any, Conv | None]]:
    """Each native layer's key, its module, and its operation if that module is a region."""
    calls: Counter[str] = Counter()
    for module in model.modules():
        found: list[tuple[str, Conv | None]] = []
        if isinstance(module, Region):
            found = [(conv.name, conv) for conv in module.convolutions]
        elif isinstance(module, Stage) and isinstance(module.kernel, NativeBackend):
            found = [(module.name, None)]
        for name, conv in found:
            calls[name] += 1
            yield name if calls[name] == 1 else f"{name}#{calls[name]}", module, conv


def _check_pins(layers: Mapping[str, tuple[Any, Conv | None]], pins: Mapping[str, Kernel]) -> None:
    for key, kernel in pins.items():
        if key not in layers:
            known = ", ".join(layers) or "none"
            raise PinError(f"kernels names {key!r}; this model's native layers are: {known}")
        module, conv = layers[key]
        if not (can_run(kernel, conv) if conv else NativeBackend.can_run(kernel, module.conv)):
            raise PinError(f"kernels: {key} cannot run as {kernel}")


def _stage_kernel(
    stage: Stage, given: Tensor | Compact, pin: Kernel | None, skip_zeros: bool
) -> NativeBackend:
    conv, first = stage.conv, stage.kernel
    assert isinstance(first, NativeBackend)
    if pin is not None:
        return NativeBackend(conv, first.epilogue, pin)
    x = Compact.full(given) if isinstance(given, Tensor) else given
    work = conv.weight.numel() * math.prod(x.data.shape[2:]) / math.prod(conv.stride)
    if not skip_zeros or work < _WORTH_TIMING or not conv.weight.sum().isfinite():
        return first
    sparse = sparse_kernels(conv.out_channels, conv.in_channels, conv.kernel_size[1])[0]
    if not NativeBackend.can_run(sparse, conv) or not (x.data != 0).float().mean() <= _DENSEST:
        return first
    filters = stage.select(x)
    challenger = NativeBackend(conv, first.epilogue, sparse)

    def seconds(backend: NativeBackend) -> dict[str, float]:
        start = time.perf_counter()
        backend.convolve(conv, x, filters)
        return {"all": time.perf_counter() - start}

    held, tried = least_seconds([partial(seconds, first), partial(seconds, challenger)])
    return challenger if tried["all"] < held["all"] else first
