"""The one timing harness: candidates take turns on the same inputs, so drift hits all alike."""

import ctypes
import gc
import re
import time
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any, TypeVar

import torch
from threadpoolctl import threadpool_limits

from alsh.experiments.machine import core_count as core_count

T = TypeVar("T")
Candidates = Mapping[str, Callable[[Any], object]]
Seconds = dict[str, list[float]]  # by candidate, then by round
MEMORY_NOTE = (
    "Peak memory is the resident memory that building the model adds, plus the most that one "
    "call adds."
)


@contextmanager
def threads(count: int) -> Iterator[None]:
    before = torch.get_num_threads()
    torch.set_num_threads(count)
    try:
        with threadpool_limits(count, "blas"):
            yield
    finally:
        torch.set_num_threads(before)


@torch.no_grad()
def interleaved(
    candidates: Candidates,
    inputs: Iterable[Any],
    warm_up: int = 1,
    lead_in: float = 0,
    repeat_for: float = 0,
    before: Callable[[], object] = lambda: None,
) -> Seconds:
    """Seconds for each input after the first `warm_up`. The order rotates from input to input.

    For `lead_in` seconds before its turn, a candidate runs untimed on the previous input, so that
    its threads are awake and those of other runtimes have stopped spinning. With `repeat_for`, the
    timed call repeats for that long and the mean counts, for calls of microseconds. `before` runs
    untimed before each turn, as to empty the caches.
    """
    names = list(candidates)
    seconds: Seconds = {name: [] for name in names}
    previous = None
    for turn, x in enumerate(inputs):
        first = turn % len(names)
        for name in names[first:] + names[:first]:
            if lead_in and turn:
                _mean_time(candidates[name], previous, lead_in)
            before()
            elapsed = _mean_time(candidates[name], x, repeat_for)
            if turn >= warm_up:
                seconds[name].append(float(f"{elapsed:.4g}"))
        previous = x
    return seconds


def repeated(candidates: Candidates, inputs: list[Any], repeats: int, lead_in: float) -> Seconds:
    """`interleaved` several times over, with one repeat's rounds after another."""
    found = [interleaved(candidates, inputs, lead_in=lead_in) for _ in range(repeats)]
    return {name: [t for repeat in found for t in repeat[name]] for name in candidates}


def timed_once(work: Callable[[], T]) -> tuple[T, float]:
    """The result and its seconds on one thread, for work that is too long to repeat."""
    with threads(1), threadpool_limits(1):
        start = time.perf_counter()
        return work(), float(f"{time.perf_counter() - start:.3g}")


def _mean_time(call: Callable[[Any], object], x: Any, at_least: float) -> float:
    start, calls, elapsed = time.perf_counter(), 0, 0.0
    while calls == 0 or elapsed < at_least:
        call(x)
        calls, elapsed = calls + 1, time.perf_counter() - start
    return elapsed / calls


def with_memory(work: Callable[[], T]) -> tuple[T, float | None, float | None]:
    """The result, the resident MB that it leaves behind, and the peak MB on the way. Linux only."""
    try:
        before = _settled_memory()
        Path("/proc/self/clear_refs").write_text("5")  # resets the high-water mark
    except (OSError, AttributeError):
        return work(), None, None
    result = work()
    peak = _status("VmHWM")
    return result, round(_settled_memory() - before, 1), round(peak - before, 1)


@torch.no_grad()
def first_call(
    model: Callable[[Any], Any], x: Any, resident: float | None
) -> tuple[Any, float | None]:
    """The output, and the peak memory: what the model holds, plus the most that this call adds."""
    out, _, added = with_memory(partial(model, x))
    return out, None if resident is None or added is None else round(resident + added, 1)


def _settled_memory() -> float:
    gc.collect()
    ctypes.CDLL(None).malloc_trim(0)
    return _status("VmRSS")


def _status(key: str) -> float:
    match = re.search(rf"{key}:\s*(\d+) kB", Path("/proc/self/status").read_text())
    assert match is not None
    return int(match[1]) * 1024 / 1e6
