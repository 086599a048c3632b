"""Turns operations into steps, for the shapes of one call."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from alsh.runtime import steps
from alsh.runtime.byte_copies import ByteCopies, with_sums_in_halves, without_unread_floats
from alsh.runtime.kernels import RUNNERS, Runner
from alsh.runtime.ops import (
    IDENTITY,
    AdaptiveMean,
    Concat,
    Conv,
    Flatten,
    Map,
    Op,
    PatchConv,
    Pick,
    Pool,
    Shape,
    Window,
    shapes_of,
)
from alsh.runtime.packed import ByteScale, Packed
from alsh.runtime.views import View
from alsh.runtime.watching import feeding_integers, finite_watch, float_watch, spare_watches


class Planner:
    """Holds the `steps` for some operations. Buffers are numbered: the arena, inputs, outputs."""

    def __init__(
        self,
        ops: list[Op],
        packed: Mapping[str, Packed],
        inputs: Mapping[str, tuple[Shape, bool]],
        outputs: list[str],
    ) -> None:
        """`inputs` gives each one's shape, and whether it is channels-last."""
        self.packed = packed
        self.shapes = shapes_of(ops, {name: shape for name, (shape, _) in inputs.items()})
        ops = [
            replace(op, window=op.window.padded_for(self.shapes[op.inputs[0]]))
            if isinstance(op, Conv)
            else op
            for op in ops
        ]
        self.views = {
            name: View.new(shape, buffer, last)
            for buffer, (name, (shape, last)) in enumerate(inputs.items(), start=1)
        }
        for buffer, name in enumerate(outputs, start=1 + len(inputs)):
            self.views[name] = View.new(self.shapes[name], buffer)
        for op in reversed(ops):
            if isinstance(op, Concat) and op.only_joins:
                for name, part in self._parts(op):  # its inputs are written in their places
                    self.views.setdefault(name, part)
        self.bytes = ByteCopies(ops, packed, self.shapes)
        self.steps: list[steps.Step] = []
        self.owners: list[str] = []  # for each step, its operation's output
        for op in ops:
            self._plan(op)
            self.owners += [op.output] * (len(self.steps) - len(self.owners))
        self.steps = with_sums_in_halves(without_unread_floats(self.steps))
        self._settle_watches([name for name in feeding_integers(ops, packed) if name in inputs])

    def _settle_watches(self, inputs: list[str]) -> None:
        """Adds one for NaN to each of these inputs, unless it is rounded, which notices NaN too."""
        rounded = [step.input for step in self.steps if isinstance(step, steps.Round)]
        unseen = [self.views[name] for name in sorted(inputs) if self.views[name] not in rounded]
        owned = list(zip(self.steps, self.owners, strict=True))
        for x in unseen:
            place = next(i for i, (step, _) in enumerate(owned) if _reads(step, x))
            owned.insert(place, (finite_watch(x), owned[place][1]))
        skipped = spare_watches(self.steps)
        self.steps = [step for step, _ in owned if id(step) not in skipped]
        self.owners = [owner for step, owner in owned if id(step) not in skipped]

    def _plan(self, op: Op) -> None:
        if isinstance(op, Conv):
            self._convolve(op)
        elif isinstance(op, Concat):
            self._concatenate(op)
        elif isinstance(op, Map):
            out = self._output(op)
            x, *other = (self._read(name).broadcast_to(out.shape) for name in op.inputs)
            settings: dict[str, Any] = {"activation": op.activation, "multiplies": op.multiplies}
            affine = {"scale": op.scale, "shift": op.shift}
            settings |= self._claim(op) | {"other": next(iter(other), None)}
            self._add(steps.Elementwise, x, out, **affine, **settings)
        elif isinstance(op, Pool):
            x, out = self._read(op.inputs[0]), self._output(op)
            if op.kind == "max_pool":
                self._add(steps.MaxPool, x, out, window=op.window)
            else:
                self._add(
                    steps.MeanPool, x, out, window=op.window, counts_padding=op.counts_padding
                )
        else:
            self._rearrange(op, self.views[op.inputs[0]])

    def _rearrange(self, op: Op, x: View) -> None:
        shape, same = self.shapes[op.output], None
        if isinstance(op, Pick):
            first, count = int(op.index[0]), len(op.index)
            if first >= 0 and np.array_equal(op.index, range(first, first + count)):
                same = x.channels(first, count)
        elif x.shape[:4] == shape[:4]:
            same = x._replace(shape=shape)
        if same is not None:
            if self.views.setdefault(op.output, same) is not same:
                self._add(steps.Copy, same, self._output(op))
        elif isinstance(op, Pick):
            self._add(steps.Copy, x, self._output(op), index=op.index)
        elif isinstance(op, AdaptiveMean):
            self._add(steps.AdaptivePool, self._read(op.inputs[0]), self._output(op))
        else:
            assert isinstance(op, Flatten)
            out = self._output(op)
            strides = (out.strides[0], x.shape.width, 1, x.shape.height * x.shape.width)
            self._add(steps.Copy, x, out._replace(shape=x.shape, strides=strides))

    def _concatenate(self, op: Concat) -> None:
        first, claimed = 0, {} if op.only_joins else self._claim(op)
        for name, part in self._parts(op):
            some = slice(first, first := first + part.shape.channels)
            own: dict[str, Any] = {"activation": op.activation}
            if op.scale is not None and op.shift is not None:
                own |= {"scale": op.scale[some], "shift": op.shift[some]}
            if claimed:
                own |= _some_bytes(some, **claimed)
            if not op.only_joins:
                self._add(steps.Elementwise, self._read(name), part, **own)
            elif self.views[name] != part:
                self._add(steps.Copy, self.views[name], part)

    def _claim(self, op: Map | Concat) -> dict[str, Any]:
        return self.bytes.claim(op.output) if op.activation.curve == "clamp" else {}

    def _convolve(self, op: Conv) -> None:
        packed, out = self.packed[op.output], self._output(op)
        kind, unpooled = RUNNERS[packed.kernel.kind], op.unpooled(self.shapes[op.inputs[0]])
        own = dict(packed.settings or {})
        other = self._read(op.inputs[1]) if op.inputs[1:] else None
        if packed.limits:
            self.steps.append(float_watch(op, self._read(op.inputs[0]), packed.limits))
        if isinstance(op, PatchConv):
            (x, window), own["keys"], other = (self._read(op.inputs[0]), op.window), other, None
        else:
            (x, window), other = self._input_for(op, kind), other and other.broadcast_to(out.shape)
        pools_later = op.pool is not None and not kind.pools(op, window)
        if op.pool and not pools_later:
            own["pool"] = op.pool
        target = View.new(unpooled) if pools_later else out
        own |= {"input": x, "weights": packed.weights, "bias": packed.bias, "window": window}
        finish = {"other": other, "activation": op.activation}
        cannot_add = other and (not kind.adds or out.shape != unpooled)
        if cannot_add or (op.activation != IDENTITY and not kind.activates):
            bare = View.new(unpooled)
            self.steps.append(kind.step(packed, op, output=bare, **own))
            self._add(steps.Elementwise, bare.broadcast_to(target.shape), target, **finish)
        else:
            if kind.writes_bytes(op) and not pools_later:
                own |= self.bytes.claim(op.output)
            self.steps.append(kind.step(packed, op, output=target, **own, **finish))
        if pools_later:
            self._add(steps.MaxPool, target, out, window=op.pool)

    def _input_for(self, op: Conv, kind: Runner) -> tuple[View, Window]:
        """The input as this kind of kernel reads it, and the window that goes with that."""
        x, window = self.views[op.inputs[0]], op.window
        out, padded = window.over(x.shape), any((*window.before, *window.after))
        if op.output in self.bytes.by_reader:
            x, first = self.bytes.read(op, self._read(op.inputs[0]))
            self.steps += first
            return x, window._replace(before=(0, 0), after=(0, 0))
        if not kind.strides and window.stride != (1, 1):
            return self._cells_as_pixels(x, op, out)
        if not kind.pads and padded:
            height = (out.height - 1) * window.stride[0] + window.span(0)
            width = (out.width - 1) * window.stride[1] + window.span(1)
            unpadded = window._replace(before=(0, 0), after=(0, 0))
            return self._padded(x, height, width, window), unpadded
        if window.size == (1, 1) and not padded:
            return self._read(op.inputs[0]).every(*window.stride), Window()
        return self._read(op.inputs[0]), window

    def _cells_as_pixels(self, x: View, op: Conv, out: Shape) -> tuple[View, Window]:
        stride, side = op.window.stride[0], op.folded_side
        height, width, run = out.height + side - 1, out.width + side - 1, stride * op.channels
        padded = self._padded(x, height * stride, width * stride, op.window)
        cells = View.new(Shape(out.images, height, width, stride * run))
        for row in range(stride):  # one row of a cell is one run in memory
            self._add(
                steps.Copy,
                padded.every(stride, stride, row).channels(0, run),
                cells.channels(row * run, run),
            )
        return cells, Window((side, side))

    def _padded(self, x: View, height: int, width: int, window: Window) -> View:
        padded = View.new(x.shape._replace(height=height, width=width))
        self._add(steps.Copy, x, padded, pad_top=window.before[0], pad_left=window.before[1])
        return padded

    def _parts(self, op: Concat) -> list[tuple[str, View]]:
        counts = [self.shapes[name].channels for name in op.inputs]
        out = self._output(op)
        return [(n, out.channels(sum(counts[:i]), counts[i])) for i, n in enumerate(op.inputs)]

    def _read(self, name: str) -> View:
        """Channels-last, after a copy if it came in otherwise."""
        x = self.views[name]
        if x.strides[3] != 1:
            self.views[name] = self._padded(x, x.shape.height, x.shape.width, Window())
        return self.views[name]

    def _output(self, op: Op) -> View:
        return self.views.setdefault(op.output, View.new(self.shapes[op.output]))

    def _add(self, kind: type[steps.Step], x: View, out: View, **parameters: Any) -> None:
        self.steps.append(kind(input=x, output=out, **parameters))


def _reads(step: steps.Step, x: View) -> bool:
    return any(view.storage is x.storage for view in step.views if view not in step.written)


def _some_bytes(channels: slice, output_bytes: View, byte_scale: ByteScale) -> dict[str, Any]:
    return {
        "output_bytes": output_bytes.channels(channels.start, channels.stop - channels.start),
        "byte_scale": byte_scale._replace(scales=byte_scale.scales[channels]),
    }
