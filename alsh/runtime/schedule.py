"""Planned steps, ready to run: stretches of native steps, with any calls of PyTorch between them."""

import threading
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from alsh._base import forms
from alsh.runtime.ops import Floats
from alsh.runtime.packed import aligned
from alsh.runtime.steps import OneDnn, Step, allocate
from alsh.runtime.watching import Watches

Seconds = NDArray[np.float64]
# Makes what runs a step in PyTorch, from the buffers and a place to add its time to.
Outside = Callable[[OneDnn], Callable[[list[Floats], Seconds | None], None]]

# Floats, or 64 MB. A call that needs more takes long enough to pay for new pages.
_MOST_KEPT = 2**24


class Threads(NamedTuple):
    """Those that a call runs on: the kernels' own, or PyTorch's."""

    most: int
    own: bool


class _Arena(threading.local):
    """The memory between steps: one for each calling thread, shared by all models."""

    def __init__(self) -> None:
        self.memory = aligned(1)

    def reserve(self, count: int) -> Floats:
        if count > _MOST_KEPT:
            return aligned(count)
        if len(self.memory) < count:
            self.memory = aligned(count)
        return self.memory


_arena = _Arena()


class Schedule:
    """Steps with their places in memory, checked and handed to the native code."""

    def __init__(self, steps: list[Step], outside: Outside | None = None) -> None:
        self.arena_size = allocate(steps)
        self.watches = Watches(steps)
        self.stretches: list[tuple[slice, object]] = []  # compiled steps, or a function
        first = 0
        for i, step in enumerate([*steps, None]):
            if step is None or isinstance(step, OneDnn):
                if first < i:
                    native = [own.native for own in steps[first:i]]
                    self.stretches.append((slice(first, i), forms.native.compile(steps=native)))
                if step is not None:
                    if outside is None:
                        raise ValueError("a kernel of oneDNN cannot run without PyTorch")
                    self.stretches.append((slice(i, i + 1), outside(step)))
                first = i + 1

    def run(
        self, buffers: list[Floats], threads: Threads, seconds: Seconds | None = None
    ) -> NDArray[np.int64] | None:
        """`buffers` are the inputs and then the outputs. `seconds` gains each step's time.

        Returns what its `watches` counted, if anything.
        """
        buffers, tallies = [_arena.reserve(self.arena_size), *buffers], self.watches.new_tallies()
        for span, stretch in self.stretches:
            times = None if seconds is None else seconds[span]
            if callable(stretch):
                stretch(buffers, times)
                continue
            forms.native.run(
                program=stretch,
                buffers=buffers,
                seconds=times,
                tallies=None if tallies is None else tallies[span],
                form=forms.form(),
                threads=threads.most,
                own_threads=threads.own,
            )
        return tallies
