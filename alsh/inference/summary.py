"""What happens to each layer: replaced or skipped, filters kept, arithmetic and time."""

import time
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

from torch import Tensor, nn

from alsh.inference.linear import CompactLinear
from alsh.inference.optimize import optimize
from alsh.inference.optimized import Optimized
from alsh.inference.parts import Part
from alsh.inference.stage import Stage
from alsh.nn.compact import Compact
from alsh.nn.conv import ALSHConv2d, why_unsupported
from alsh.nn.geometry import output_size
from alsh.nn.linear import LSHLinear
from alsh.nn.tracing import is_layer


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


def summary(model: nn.Module, inputs: Tensor | Iterable[Tensor], backend: str = "auto") -> Summary:
    """Run a plain, converted or optimized model on one batch or several, as `optimize` runs it.

    MACs are those of direct convolution on the active channels and filters.
    """
    batches = [inputs] if isinstance(inputs, Tensor) else list(inputs)
    if not batches or any(x.dim() != 4 or len(x) == 0 for x in batches):
        raise ValueError("inputs must be one or more non-empty batches of shape (N, C, H, W)")
    fast = model if isinstance(model, Optimized) else optimize(model, batches[0][:1], backend)
    fast(batches[0][:1])  # warm up
    recorder = _Recorder(fast, images=sum(map(len, batches)))
    try:
        start = time.perf_counter()
        for x in batches:
            fast(x)
        seconds = time.perf_counter() - start - recorder.overhead
    finally:
        for hook in recorder.hooks:
            hook.remove()
    return Summary(list(recorder.rows.values()), seconds / recorder.images, fast.notes.get("", ""))


def _names(model: Optimized) -> dict[nn.Module, str]:
    """Modules by the names that they had before `optimize`."""
    names = {module: name for name, module in model.body.named_modules()}
    for part in model.parts:
        assert isinstance(part, Part)
        prefix = part.name.rpartition(".")[0] if is_layer(part.module) else part.name
        for name, module in part.graph.named_modules(prefix=prefix):
            names.setdefault(module, name)
    return names


class _Recorder:
    def __init__(self, model: Optimized, images: int) -> None:
        self.notes, self.images = model.notes, images
        self.rows: dict[nn.Module, LayerSummary] = {}
        self.overhead = self.started = 0.0
        kinds = (Stage, CompactLinear, nn.Conv2d, nn.Linear)
        self.names: dict[nn.Module, str] = {
            module: name
            for module, name in _names(model).items()
            if isinstance(module, kinds) and not isinstance(module.forward, Part)
        }
        self.hooks = [module.register_forward_pre_hook(self._start) for module in self.names]
        self.hooks += [module.register_forward_hook(self._finish) for module in self.names]

    def _start(self, *_: Any) -> None:
        self.started = time.perf_counter()

    def _finish(self, module: nn.Module, args: tuple[Any, ...], out: Any) -> None:
        finished = time.perf_counter()
        x = args[0] if isinstance(args[0], Compact) else Compact(args[0], None, 0)
        layer = module.conv if isinstance(module, Stage) else module
        if module not in self.rows:
            self.rows[module] = self._blank_row(module, layer, x)
        row, share = self.rows[module], len(x.data) / self.images
        row.seconds += (finished - self.started) / self.images
        if isinstance(layer, nn.Conv2d):
            filters = out.data.shape[1] if isinstance(out, Compact) else layer.out_channels
            if isinstance(module, ALSHConv2d) and module.active_mask is not None:
                filters = int(module.active_mask.any(0).sum())
            rows, columns = output_size(layer, *x.data.shape[-2:])
            depth = x.data.shape[-3] // layer.groups * layer.weight[0, 0].numel()
            row.kept += filters * share
            row.macs += rows * columns * depth * filters * share
            if isinstance(layer, ALSHConv2d):
                row.selection_macs += layer.selector.macs(layer, x) / self.images
            if isinstance(module, Stage) and isinstance(layer, ALSHConv2d):
                again = time.perf_counter()
                module.select(Compact(x.data, x.channels, layer.in_channels))
                row.selection_seconds += (time.perf_counter() - again) / self.images
        elif isinstance(layer, LSHLinear):
            active = (layer.active_share or 0) * row.filters
            row.kept += active * share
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
            return LayerSummary(name, status, layer.out_features, is_convolution=False)
        if isinstance(layer, ALSHConv2d):
            parts = [f"replaced: {type(layer.selector).__name__}", self.notes.get(name)]
        else:
            parts = [f"dense: {why_unsupported(layer) or 'not converted'}"]
        parts.append(module.kernel.name if isinstance(module, Stage) else "not optimized")
        return LayerSummary(name, "; ".join(filter(None, parts)), layer.out_channels)
