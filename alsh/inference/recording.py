"""Watches an optimized model run, and keeps a row of counts and times for each layer."""

import time
from collections import Counter, defaultdict
from dataclasses import dataclass
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode

from alsh.graph.tracing import has_own_methods, is_layer
from alsh.inference.dynamic.compact_linear import CompactLinear
from alsh.inference.dynamic.native_backend import NativeBackend
from alsh.inference.dynamic.stage import Stage
from alsh.inference.optimized import Optimized
from alsh.inference.parts import Part
from alsh.inference.static.region import Region, density
from alsh.nn.compact import Compact
from alsh.nn.conv import ALSHConv2d, why_unsupported
from alsh.nn.geometry import output_size
from alsh.nn.linear import LSHLinear
from alsh.runtime.ops import Conv, PatchConv, Shape


@dataclass
class LayerSummary:
    """One layer's row in a summary.

    Counts and seconds are means per image. `seconds` includes `selection_seconds`.
    """

    name: str
    status: str
    filters: int
    kept: float = 0
    macs: float = 0
    selection_macs: float = 0
    seconds: float = 0
    selection_seconds: float = 0
    is_convolution: bool = True
    nonzero_macs: float = 0  # `macs` times the share of inputs that are not zero
    kernel: str = ""


class _ConvolutionCounter(TorchFunctionMode):
    """A subclass may pad, crop or convolve twice, so only its calls tell its arithmetic."""

    macs = 0

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        out = func(*args, **(kwargs or {}))
        if func is torch.conv2d:
            weight = args[1] if len(args) > 1 else kwargs["weight"]
            self.macs += out.numel() * weight[0].numel()
        return out


def _names(model: Optimized) -> dict[nn.Module, str]:
    """Modules by the names that they had before `optimize`."""
    names = {module: name for name, module in model.body.named_modules()}
    for part in model.parts:
        assert isinstance(part, Part)
        prefix = part.name.rpartition(".")[0] if is_layer(part.module) else part.name
        for name, module in part.graph.named_modules(prefix=prefix):
            names.setdefault(module, name)
    for name, module in () if model.eager is None else model.eager.named_modules():
        names.setdefault(module, name)
    return names


class Recorder:
    """Hooks into an optimized model, and adds up each layer's counts and times in `rows`."""

    def __init__(self, model: Optimized, images: int) -> None:
        self.notes, self.images = model.notes, images
        self.rows: dict[object, LayerSummary] = {}
        self.rows_run: Counter[nn.Module] = Counter()
        self.overhead = 0.0
        self.running: list[tuple[float, _ConvolutionCounter | None]] = []  # layers may nest
        kinds = (Stage, CompactLinear, nn.Conv2d, nn.Linear)
        self.names: dict[nn.Module, str] = {
            module: name
            for module, name in _names(model).items()
            if isinstance(module, kinds) and not isinstance(module.forward, Part)
        }
        self.hooks = [module.register_forward_pre_hook(self._start) for module in self.names]
        self.hooks += [m.register_forward_hook(self._finish, with_kwargs=True) for m in self.names]
        self.regions = [module for module in model.modules() if isinstance(module, Region)]
        for region in self.regions:
            vars(region)["forward"] = partial(self._run_region, region)

    def close(self) -> None:
        """Remove the hooks."""
        for region in self.regions:
            del vars(region)["forward"]
        for hook in self.hooks:
            hook.remove()
        while self.running:  # after an error
            self._stop()

    def _run_region(self, region: Region, *inputs: Tensor) -> tuple[Tensor, ...]:
        seconds: defaultdict[str, float] = defaultdict(float)
        outputs = region.run(inputs, seconds)
        finished = time.perf_counter()
        values = region.convolution_inputs(inputs)
        hashed = {op.inputs[1]: op for op in region.ops if isinstance(op, PatchConv)}
        for conv in region.convolutions:
            owner, x = hashed.get(conv.output, conv), values[conv.inputs[0]]
            row = self.rows.setdefault((region, owner.output), self._region_row(region, owner))
            out, elapsed = conv.unpooled(Shape.of(x.shape)), seconds[conv.output] / self.images
            pairs, depth = out.images * out.per_image, conv.weight[0].numel()
            row.seconds += elapsed
            if owner is not conv:
                row.selection_seconds += elapsed
                row.selection_macs += pairs * depth / self.images
                continue
            if isinstance(conv, PatchConv):
                keys = values[conv.inputs[1]]
                pairs = int(conv.tables.choose(keys, out.height, out.width).sum())
                row.selection_macs += keys.numel() * conv.tables.macs_per_key / self.images
            row.macs += pairs * depth / self.images
            row.nonzero_macs += pairs * depth * density(x) / self.images
        self.overhead += time.perf_counter() - finished
        return outputs

    def _region_row(self, region: Region, conv: Conv) -> LayerSummary:
        if conv.linear:
            parts = ["reads active channels only" if conv.narrowed else "dense"]
        elif conv.selector:
            parts = [f"replaced: {conv.selector}", self.notes.get(conv.name, ""), "native"]
        else:
            parts = [f"dense: {conv.why_dense}", "native"]
        return LayerSummary(
            conv.name,
            "; ".join(filter(None, parts)),
            filters=conv.filters + conv.skipped,
            kept=conv.filters,
            is_convolution=not conv.linear,
            kernel=str(region.packed[conv.output].kernel),
        )

    def _start(self, module: nn.Module, _: object) -> None:
        counter = None
        if isinstance(module, nn.Conv2d) and not isinstance(module, ALSHConv2d):
            if type(module) is not nn.Conv2d or has_own_methods(module):
                counter = _ConvolutionCounter().__enter__()
        self.running.append((time.perf_counter(), counter))

    def _stop(self) -> tuple[float, int | None]:
        started, counter = self.running.pop()
        if counter is None:
            return started, None
        counter.__exit__(None, None, None)
        return started, counter.macs

    def _finish(self, module: nn.Module, args: Any, kwargs: dict[str, Any], out: Any) -> None:
        finished = time.perf_counter()
        started, counted = self._stop()
        given = (*args, *kwargs.values())[0]
        layer = module.conv if isinstance(module, Stage) else module
        if isinstance(layer, nn.Conv2d) and isinstance(given, Tensor) and given.dim() == 3:
            given = given[None]
        x = given if isinstance(given, Compact) else Compact(given, None, 0)
        if module not in self.rows:
            self.rows[module] = self._blank_row(module, layer, x)
        row = self.rows[module]
        self.rows_run[module] += len(x.data)
        share = len(x.data) / max(1, self.rows_run[module])  # `kept` is a running mean
        row.seconds += (finished - started) / self.images
        macs_before = row.macs
        if isinstance(layer, nn.Conv2d):
            filters = out.data.shape[1] if isinstance(out, Compact) else row.filters
            if isinstance(module, ALSHConv2d) and module.active_mask is not None:
                filters = int(module.active_mask.any(0).sum())
            if counted is None:
                rows, columns = output_size(layer, *x.data.shape[-2:])
                depth = x.data.shape[-3] // layer.groups * layer.weight[0, 0].numel()
                counted = len(x.data) * rows * columns * depth * filters
                if isinstance(layer, ALSHConv2d) and layer.selector.by_patch:
                    counted = int(layer.chosen_pairs(x.data).sum()) * depth
            row.kept += (filters - row.kept) * share
            row.macs += counted / self.images
            for _, outer in self.running:  # these have their own row
                if outer is not None and not isinstance(module, Stage):
                    outer.macs -= counted
            if isinstance(layer, ALSHConv2d):
                row.selection_macs += layer.selector.macs(layer, x) / self.images
            if isinstance(module, Stage) and isinstance(layer, ALSHConv2d):
                again = time.perf_counter()
                module.select(Compact(x.data, x.channels, layer.in_channels))
                row.selection_seconds += (time.perf_counter() - again) / self.images
        elif isinstance(layer, LSHLinear):
            active = (layer.active_share or 0) * row.filters
            row.kept += (active - row.kept) * share
            row.macs += x.data.numel() * active / self.images
            row.selection_macs += (
                x.data.numel() / layer.in_features * layer.hashing_macs / self.images
            )
        else:
            row.kept = row.filters
            row.macs += x.data.numel() * row.filters / self.images
        row.nonzero_macs += (row.macs - macs_before) * density(x.data)
        self.overhead += time.perf_counter() - finished

    def _blank_row(self, module: nn.Module, layer: Any, x: Compact) -> LayerSummary:
        name = module.name if isinstance(module, (Stage, CompactLinear)) else self.names[module]
        if not isinstance(layer, nn.Conv2d):
            status = "dense" if x.channels is None else "reads active channels only"
            status = "replaced: LSHLinear" if isinstance(layer, LSHLinear) else status
            count = layer.out_features if isinstance(layer, CompactLinear) else len(layer.weight)
            return LayerSummary(name, status, count, is_convolution=False)
        if isinstance(layer, ALSHConv2d):
            parts = [f"replaced: {type(layer.selector).__name__}", self.notes.get(name)]
        else:
            parts = [f"dense: {why_unsupported(layer) or 'not converted'}"]
        parts.append(module.kernel.name if isinstance(module, Stage) else "not optimized")
        row = LayerSummary(name, "; ".join(filter(None, parts)), len(layer.weight))
        if isinstance(module, Stage) and isinstance(module.kernel, NativeBackend):
            row.kernel = str(module.kernel.choice)
        return row
