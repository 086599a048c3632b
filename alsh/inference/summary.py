"""What happens to each layer: replaced or skipped, filters kept, arithmetic and time."""

import time
from collections import Counter
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode

from alsh.inference.linear import CompactLinear
from alsh.inference.optimize import optimize
from alsh.inference.optimized import Optimized
from alsh.inference.parts import Part
from alsh.inference.stage import Stage
from alsh.nn.batches import Batches, images_of, read_batches
from alsh.nn.calls import Call, signature_of
from alsh.nn.compact import Compact
from alsh.nn.conv import ALSHConv2d, why_unsupported
from alsh.nn.geometry import output_size
from alsh.nn.linear import LSHLinear
from alsh.nn.tracing import has_own_methods, is_layer


@dataclass
class LayerSummary:
    """Counts and seconds are means per image. `seconds` includes `selection_seconds`."""

    name: str
    status: str
    filters: int
    kept: float = 0
    macs: float = 0
    selection_macs: float = 0
    seconds: float = 0
    selection_seconds: float = 0
    is_convolution: bool = True


@dataclass(frozen=True)
class Summary:
    layers: list[LayerSummary]
    seconds: float  # for the whole model
    note: str

    @property
    def macs(self) -> float:
        """Multiply-accumulates per image in convolutions and linear layers, selection included."""
        return sum(layer.macs + layer.selection_macs for layer in self.layers)

    def __str__(self) -> str:
        width = max([5, *(len(layer.name) for layer in self.layers)])
        lines = [
            f"{'layer':{width}}  {'kept':>11}  {'MACs':>14}  {'to select':>11}  {'ms':>8}  status"
        ]
        for layer in self.layers:
            lines.append(
                f"{layer.name:{width}}  {f'{layer.kept:.0f}/{layer.filters}':>11}  {layer.macs:14,.0f}  "
                f"{layer.selection_macs:11,.0f}  {1e3 * layer.seconds:8.3f}  {layer.status}"
            )
        lines.append(
            f"{'total':{width}}  {'':11}  {self.macs:14,.0f}  {'':11}  {1e3 * self.seconds:8.3f}"
        )
        return "\n".join([*lines, self.note]).rstrip()

    __repr__ = __str__


def summary(model: nn.Module, inputs: Batches, backend: str = "auto") -> Summary:
    """Run a plain, converted or optimized model on one batch or several, as `optimize` runs it.

    `inputs` is read like calibration data. MACs are those of direct convolution on the active
    channels and filters.
    """
    signature = model.signature if isinstance(model, Optimized) else signature_of(model.forward)
    batches = list(read_batches(inputs, signature, "inputs"))
    counts = [sum(map(len, images_of(batch))) for batch in batches]
    if not batches or 0 in counts:
        raise ValueError("inputs must be one or more non-empty batches of shape (N, C, H, W)")
    try:
        fast = _warmed_up(model, batches[0].map(_first_image), backend)
    except (RuntimeError, ValueError, IndexError, AssertionError):
        if counts[0] == 1:
            raise
        fast = _warmed_up(model, batches[0], backend)  # the model takes no single image
    recorder = _Recorder(fast, images=sum(counts))
    try:
        start = time.perf_counter()
        for batch in batches:
            batch.on(fast)
        seconds = time.perf_counter() - start - recorder.overhead
    finally:
        recorder.close()
    return Summary(list(recorder.rows.values()), seconds / recorder.images, fast.notes.get("", ""))


def _first_image(x: Tensor) -> Tensor:
    return x[:1] if x.dim() == 4 else x


def _warmed_up(model: nn.Module, example: Call, backend: str) -> Optimized:
    fast = model if isinstance(model, Optimized) else optimize(model, example, backend)
    example.clone().on(fast)
    return fast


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


class _Recorder:
    def __init__(self, model: Optimized, images: int) -> None:
        self.notes, self.images = model.notes, images
        self.rows: dict[nn.Module, LayerSummary] = {}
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

    def close(self) -> None:
        for hook in self.hooks:
            hook.remove()
        while self.running:  # after an error
            self._stop()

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
        if isinstance(layer, nn.Conv2d):
            filters = out.data.shape[1] if isinstance(out, Compact) else row.filters
            if isinstance(module, ALSHConv2d) and module.active_mask is not None:
                filters = int(module.active_mask.any(0).sum())
            if counted is None:
                rows, columns = output_size(layer, *x.data.shape[-2:])
                depth = x.data.shape[-3] // layer.groups * layer.weight[0, 0].numel()
                counted = len(x.data) * rows * columns * depth * filters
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
        return LayerSummary(name, "; ".join(filter(None, parts)), len(layer.weight))
