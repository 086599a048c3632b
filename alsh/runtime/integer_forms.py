"""Chooses the instructions for integer sums, and checks them on this CPU before their first use."""

import math
import os
import warnings
from functools import cache
from itertools import product
from typing import Any

import numpy as np
from numpy.typing import NDArray

from alsh._base import forms

PANEL = 16  # filters, in every form
PORTABLE = "portable"
# Whether each has a dot product, which adds the products of bytes in 32 bits. Best first.
FORMS: dict[str, bool] = {} if forms.native is None else forms.native.integer_forms()

_RUNS, _WORDS = 2, 7


def integer_form() -> str:
    """The best form whose sums are right, unless ALSH_INTEGER_FORM or ALSH_NATIVE_FORM names one."""
    name = os.environ.get("ALSH_INTEGER_FORM") or os.environ.get("ALSH_NATIVE_FORM")
    if name and name not in FORMS:
        raise ValueError(f"ALSH_INTEGER_FORM must be one of {', '.join(FORMS)} here, not {name!r}")
    return next(filter(_passes, [name] if name else FORMS), PORTABLE)


def native_sums(
    form: str, inputs: NDArray[Any], weights: NDArray[Any], span: int
) -> NDArray[np.int32]:
    """(rows, runs, values) times (filters, runs, values), as csrc/integer/sums.hpp describes."""
    by_panel = weights.reshape(-1, PANEL, *weights.shape[1:])
    sums = np.empty((len(by_panel), len(inputs), PANEL), np.int32)
    forms.native.integer_sums(
        integer_form=form,
        inputs=inputs.view(np.int32),
        weights=np.ascontiguousarray(np.moveaxis(by_panel.view(np.int32), 1, -1)),
        totals=by_panel.sum((2, 3), np.int32),
        span=span,
        sums=sums,
    )
    return sums.transpose(1, 0, 2).reshape(len(inputs), -1)


def native_depthwise_sums(
    form: str, x: NDArray[np.uint8], weights: NDArray[np.int8], stride: int
) -> NDArray[np.int32]:
    """An image of (height, width, PANEL) with filters of (PANEL, side, side)."""
    side = weights.shape[1]
    columns = np.ascontiguousarray(np.pad(weights, ((0, 0), (0, -side % 4), (0, 0))).swapaxes(1, 2))
    sums = np.empty((*((n - side) // stride + 1 for n in x.shape[:2]), PANEL), np.int32)
    forms.native.depthwise_sums(
        integer_form=form,
        input=x,
        side=side,
        stride=stride,
        weights=np.ascontiguousarray(np.moveaxis(columns.view(np.int32), 0, -1)),
        totals=weights.sum((1, 2), np.int32),
        sums=sums,
    )
    return sums


@cache
def _passes(form: str) -> bool:
    """Tries every shape of tile and window against NumPy, with sums that reach the packing's bounds."""
    if all(_tiles_are_right(form, span) for span in (0, 1, 2, 4)):
        if all(_window_is_right(form, *own) for own in product((3, 5, 7), (1, 2))):
            return True
    warnings.warn(
        f"the {form} integer kernels give wrong sums on this CPU, so slower ones are used",
        stacklevel=2,
    )
    return False


def _tiles_are_right(form: str, span: int) -> bool:
    inputs, weights = _trial(13, 5 * PANEL, span)
    wanted = np.einsum("rij,fij->rf", inputs.astype(np.int64), weights.astype(np.int64))
    return all(
        np.array_equal(
            native_sums(form, inputs[:rows], weights[:filters], span), wanted[:rows, :filters]
        )
        for rows, filters in product((*range(1, 7), 13), PANEL * np.array([1, 2, 3, 5]))
    )


def _window_is_right(form: str, side: int, stride: int) -> bool:
    x = _scattered(0, 255, (side + 2, side + 4, PANEL)).astype(np.uint8)
    weights = _scattered(-64, 64, (PANEL, side, side)).astype(np.int8)
    x[..., :2], weights[0], weights[1] = 255, 64, -64
    windows = np.lib.stride_tricks.sliding_window_view(x.astype(np.int32), (side, side), (0, 1))
    wanted = (windows[::stride, ::stride] * weights).sum((3, 4))
    return np.array_equal(native_depthwise_sums(form, x, weights, stride), wanted)


def _trial(rows: int, filters: int, span: int) -> tuple[NDArray[Any], NDArray[Any]]:
    types, values = ((np.uint8, np.int8), 4 * _WORDS) if span else ((np.int16,) * 2, 2 * _WORDS)
    limits = np.iinfo(types[0])
    most = 64 // span if span else (2**16 - 1) // (_RUNS * values)
    inputs = _scattered(limits.min, limits.max, (rows, _RUNS, values))
    weights = _scattered(-most, most, (filters, _RUNS, values))
    inputs[0], weights[0], weights[1] = limits.max, most, -most
    return inputs.astype(types[0]), weights.astype(types[1])


def _scattered(low: int, high: int, shape: tuple[int, ...]) -> NDArray[np.int64]:
    """Numbers with no short period. Importing numpy.random would take longer than the whole check."""
    places = np.arange(math.prod(shape), dtype=np.int64).reshape(shape) + high
    return low + places**2 * 2_654_435_761 // 2**9 % (high - low + 1)
