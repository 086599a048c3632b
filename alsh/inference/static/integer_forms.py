"""Chooses the instructions for integer sums, and checks them on this CPU before their first use."""

import os
import warnings
from functools import cache
from itertools import product
from typing import Any

import numpy as np
from numpy.typing import NDArray

from alsh import _extension

PANEL = 16  # filters, in every form
PORTABLE = "portable"
# Whether each has a dot product, which adds the products of bytes in 32 bits. Best first.
FORMS: dict[str, bool] = {} if _extension.native is None else _extension.native.integer_forms()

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
    _extension.native.integer_sums(
        integer_form=form,
        inputs=inputs.view(np.int32),
        weights=np.ascontiguousarray(np.moveaxis(by_panel.view(np.int32), 1, -1)),
        totals=by_panel.sum((2, 3), np.int32),
        span=span,
        sums=sums,
    )
    return sums.transpose(1, 0, 2).reshape(len(inputs), -1)


@cache
def _passes(form: str) -> bool:
    """Tries every shape of tile against NumPy, with sums that reach the packing's bounds."""
    generator = np.random.default_rng(0)
    for rows, panels, span in product((*range(1, 7), 13), (1, 2, 3, 5), (0, 1, 2, 4)):
        inputs, weights = _trial(generator, rows, panels * PANEL, span)
        wanted = np.tensordot(inputs.astype(np.int64), weights, ((1, 2), (1, 2)))
        if not np.array_equal(native_sums(form, inputs, weights, span), wanted):
            warnings.warn(
                f"the {form} integer kernels give wrong sums on this CPU, so slower ones are used",
                stacklevel=2,
            )
            return False
    return True


def _trial(
    generator: np.random.Generator, rows: int, filters: int, span: int
) -> tuple[NDArray[Any], NDArray[Any]]:
    types, values = ((np.uint8, np.int8), 4 * _WORDS) if span else ((np.int16,) * 2, 2 * _WORDS)
    limits = np.iinfo(types[0])
    most = 64 // span if span else (2**16 - 1) // (_RUNS * values)
    inputs = generator.integers(limits.min, limits.max + 1, (rows, _RUNS, values))
    weights = generator.integers(-most, most + 1, (filters, _RUNS, values))
    inputs[0], weights[0], weights[1] = limits.max, most, -most
    return inputs.astype(types[0]), weights.astype(types[1])
