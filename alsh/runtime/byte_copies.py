"""Plans the bytes that int8 layers read, so that the layers before them can write those at once."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

from alsh.runtime import steps
from alsh.runtime.ops import Concat, Conv, Op, Shape, Window
from alsh.runtime.packed import ByteScale, Packed
from alsh.runtime.views import ARENA, Storage, View
from alsh.runtime.watching import byte_watch

_LINE_HALVES = 32  # in a cache line; a pixel that ends within one is slower than in floats


@dataclass
class _Copy:
    """One value in bytes. It is padded as its readers need."""

    scale: ByteScale
    padding: Window
    padded: View
    inner: View
    missing: dict[str, slice] = field(default_factory=dict)  # the channels that no step writes yet
    is_complete: bool = False

    def part(self, name: str) -> tuple[View, ByteScale]:
        some = self.missing.pop(name)
        scale = self.scale._replace(scales=self.scale.scales[some])
        return self.inner.channels(some.start, some.stop - some.start), scale


class ByteCopies:
    """Readers that round a value alike share one copy of it."""

    def __init__(
        self, ops: list[Op], packed: Mapping[str, Packed], shapes: Mapping[str, Shape]
    ) -> None:
        self.by_reader: dict[str, _Copy] = {}
        joined = {op.output: op.inputs for op in ops if isinstance(op, Concat) and op.only_joins}
        scales = {key: own.reads for key, own in packed.items() if own.reads}
        readers = [op for op in ops if isinstance(op, Conv) and op.output in scales]
        while readers:
            name, scale = readers[0].inputs[0], scales[readers[0].output]
            alike = [r for r in readers if r.inputs[0] == name and scales[r.output].is_like(scale)]
            copy = _new_copy(shapes[name], scale, [reader.window for reader in alike])
            parts, first = joined.get(name, [name]), 0
            for part in parts if len(set(parts)) == len(parts) else [name]:
                copy.missing[part] = slice(first, first := first + shapes[part].channels)
            self.by_reader |= {reader.output: copy for reader in alike}
            readers = [reader for reader in readers if reader.output not in self.by_reader]

    def claim(self, name: str) -> dict[str, Any]:
        """The parameters with which the step that writes this value writes its bytes too, if any."""
        for copy in self.by_reader.values():
            if name in copy.missing:
                view, scale = copy.part(name)
                return {"output_bytes": view, "byte_scale": scale}
        return {}

    def read(self, op: Conv, floats: View) -> tuple[View, list[steps.Step]]:
        """A reader's padded input, and the steps that must come first to complete it."""
        copy, window = self.by_reader[op.output], op.window
        first: list[steps.Step] = []
        for name, some in list(copy.missing.items()):
            view, scale = copy.part(name)
            source = floats.channels(some.start, some.stop - some.start)
            first.append(steps.Round(input=source, output=view, byte_scale=scale))
        top, left = copy.padding.before
        if copy.padded != copy.inner and not copy.is_complete:
            border: dict[str, Any] = {"zero": copy.scale.zero, "pad_top": top, "pad_left": left}
            first.append(steps.Border(input=copy.inner, output=copy.padded, **border))
        if not copy.is_complete:
            first.append(byte_watch(op, copy.inner, copy.scale))
        copy.is_complete = True
        shape = _padded(copy.inner.shape, window)
        corner = (top - window.before[0], left - window.before[1])
        return copy.padded.part(*corner, shape.height, shape.width), first


def without_unread_floats(planned: list[steps.Step]) -> list[steps.Step]:
    """A value that only int8 layers read never exists in floats."""
    read = {view.storage for step in planned for view in step.views if view not in step.written}
    return [
        replace(step, output=step.output_bytes, output_bytes=None)
        if isinstance(step, steps.WritesBytes)
        and step.output_bytes
        and step.output.storage.buffer == ARENA
        and step.output.storage not in read
        else step
        for step in planned
    ]


def with_sums_in_halves(planned: list[steps.Step]) -> list[steps.Step]:
    """A value that int8 layers alone write and add, as along a residual path, is kept in 16 bits."""
    added, wide = set[Storage](), set[Storage]()
    for step in planned:
        takes = isinstance(step, steps.Int8) and step.takes_halves
        takes = takes and step.output.shape.channels % _LINE_HALVES == 0
        for role, view in vars(step).items():
            if isinstance(view, View) and not (takes and role == "output"):
                (added if takes and role == "other" else wide).add(view.storage)
    halved = {old: Storage(-(-old.size // 2)) for old in added - wide if old.buffer == ARENA}

    def narrowed(view: View | None) -> Any:
        if view is None or view.storage not in halved:
            return view
        return view._replace(storage=halved[view.storage], is_halves=True)

    return [
        replace(step, output=narrowed(step.output), other=narrowed(step.other))
        if isinstance(step, steps.Int8)
        else step
        for step in planned
    ]


def _new_copy(shape: Shape, scale: ByteScale, windows: list[Window]) -> _Copy:
    top, left, bottom, right = map(max, zip(*(w.before + w.after for w in windows), strict=True))
    padding = Window(before=(top, left), after=(bottom, right))
    padded = View.of_bytes(_padded(shape, padding))
    return _Copy(scale, padding, padded, padded.part(top, left, shape.height, shape.width))


def _padded(shape: Shape, window: Window) -> Shape:
    down, across = map(sum, zip(window.before, window.after, strict=True))
    return shape._replace(height=shape.height + down, width=shape.width + across)
