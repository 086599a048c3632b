"""What happens to each layer: replaced or skipped, filters kept, arithmetic and time."""

import time
from dataclasses import dataclass

from torch import Tensor, nn

from alsh.graph.calls import Call, signature_of
from alsh.graph.loaders import Batches, images_of, read_batches
from alsh.inference.optimize import optimize
from alsh.inference.optimized import Optimized
from alsh.inference.recording import LayerSummary, Recorder

__all__ = ["LayerSummary", "Summary", "summary"]


@dataclass(frozen=True)
class Summary:
    """A table of a model's layers. Print it."""

    layers: list[LayerSummary]
    seconds: float  # for the whole model
    note: str

    @property
    def macs(self) -> float:
        """Multiply-accumulates per image in convolutions and linear layers, selection included."""
        return sum(layer.macs + layer.selection_macs for layer in self.layers)

    @property
    def nonzero_macs(self) -> float:
        """The same without the products whose input is zero, whether or not a kernel skips them."""
        return sum(layer.nonzero_macs + layer.selection_macs for layer in self.layers)

    def __str__(self) -> str:
        width = max([5, *(len(layer.name) for layer in self.layers)])

        def line(name: str, *cells: str, status: str = "") -> str:
            aligned = map(str.rjust, cells, (9, 14, 14, 11, 8))
            return "  ".join([name.ljust(width), *aligned, status]).rstrip()

        lines = [line("layer", "kept", "MACs", "non-zero", "to select", "ms", status="status")]
        for row in self.layers:
            counts = (f"{count:,.0f}" for count in (row.macs, row.nonzero_macs, row.selection_macs))
            status = f"{row.status} ({row.kernel})" if row.kernel else row.status
            kept, time = f"{row.kept:.0f}/{row.filters}", f"{1e3 * row.seconds:.3f}"
            lines.append(line(row.name, kept, *counts, time, status=status))
        totals = (f"{self.macs:,.0f}", f"{self.nonzero_macs:,.0f}", "", f"{1e3 * self.seconds:.3f}")
        return "\n".join([*lines, line("total", "", *totals), self.note]).rstrip()

    __repr__ = __str__


def summary(model: nn.Module, inputs: Batches, backend: str = "auto") -> Summary:
    """Run a plain, converted or optimized model on one batch or several, as `optimize` runs it.

    `inputs` is read like calibration data. MACs are those of direct convolution on the active
    channels and filters.
    """
    signature = model.signature if isinstance(model, Optimized) else signature_of(model.forward)
    batches = list(read_batches(inputs, signature, "inputs", model))
    counts = [sum(map(len, images_of(batch))) for batch in batches]
    if not batches or 0 in counts:
        raise ValueError("inputs must be one or more non-empty batches of shape (N, C, H, W)")
    try:
        fast = _warmed_up(model, batches[0].map(_first_image), backend)
    except (RuntimeError, ValueError, IndexError, AssertionError):
        if counts[0] == 1:
            raise
        fast = _warmed_up(model, batches[0], backend)  # the model takes no single image
    recorder = Recorder(fast, images=sum(counts))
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
