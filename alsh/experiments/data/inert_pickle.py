"""Reads a pickle of plain values and byte arrays, with inert stand-ins for NumPy's functions."""

import io
import math
import pickle
import pickletools
from typing import Any

import numpy as np
from numpy.typing import NDArray


class _Dtype:
    def __init__(self, code: str | bytes, *_: object) -> None:
        self.code = code.decode() if isinstance(code, bytes) else code
        self.order = "|"

    def __setstate__(self, state: tuple[Any, ...]) -> None:
        self.order = state[1].decode() if isinstance(state[1], bytes) else state[1]


class _Array:
    def __init__(self, *_: object) -> None:
        self.state: tuple[Any, ...] = ()

    def __setstate__(self, state: tuple[Any, ...]) -> None:
        self.state = state

    def to_numpy(self) -> NDArray[Any]:
        _, shape, dtype, fortran, content = self.state
        if dtype.code not in ("u1", "i1", "u2", "i2", "u4", "i4", "u8", "i8"):
            raise ValueError(f"it holds an array of {dtype.code}, not of integers")
        values = np.frombuffer(content, dtype.order + dtype.code)
        if math.prod(shape) != len(values):
            raise ValueError(f"an array claims the shape {shape} and holds {len(values)} values")
        return values.reshape(shape, order="F" if fortran else "C")


def _from_buffer(content: bytes, dtype: _Dtype, shape: tuple[int, ...], order: str) -> _Array:
    array = _Array()
    array.state = (1, shape, dtype, order == "F", content)
    return array


_STAND_INS: dict[tuple[str, str], Any] = {
    ("numpy.core.multiarray", "_reconstruct"): _Array,
    ("numpy.core.numeric", "_frombuffer"): _from_buffer,
    ("numpy", "ndarray"): None,
    ("numpy", "dtype"): _Dtype,
    ("_codecs", "encode"): lambda text, _: text.encode("latin1"),
}


class _Unpickler(pickle.Unpickler):
    def find_class(self, module: str, name: str) -> Any:
        key = (module.replace("numpy._core", "numpy.core"), name)
        if key not in _STAND_INS:
            raise ValueError(f"it asks to run {module}.{name}, and a data file may not run code")
        return _STAND_INS[key]


def read_dictionary(content: bytes) -> dict[str, Any]:
    """Raises ValueError for anything else."""
    try:
        # A first pass checks every claimed length before the unpickler allocates for it.
        for opcode, argument, _ in pickletools.genops(content):
            if opcode.name.endswith("PUT") and argument is not None and argument > len(content):
                raise ValueError("it claims more objects than it can hold")
        loaded = _Unpickler(io.BytesIO(content), encoding="bytes").load()
        return {
            key.decode() if isinstance(key, bytes) else key: (
                value.to_numpy() if isinstance(value, _Array) else value
            )
            for key, value in loaded.items()
        }
    except (pickle.UnpicklingError, AttributeError, TypeError, LookupError, EOFError) as error:
        raise ValueError(f"it is truncated or damaged ({error})") from error
