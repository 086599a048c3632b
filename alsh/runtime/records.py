"""Dataclasses and named tuples as JSON values, and back. Reading checks each field's declared type."""

import dataclasses
from collections.abc import Callable
from functools import cache
from types import UnionType
from typing import Any, Union, get_args, get_origin

import numpy as np

from alsh.runtime.container import Arrays

_LARGEST = 2**31 - 1


def to_json(value: Any, name: str, arrays: Arrays) -> Any:
    """Arrays go into `arrays`, under names that start with `name`."""
    if isinstance(value, np.generic):
        return value.item()
    if hasattr(value, "__array__"):
        arrays[name] = np.asarray(value)
        return {"array": name}
    if dataclasses.is_dataclass(value) or hasattr(value, "_fields"):
        kind: Any = type(value)
        value = {key: getattr(value, key) for key in _fields(kind)}
    if isinstance(value, dict):
        return {key: to_json(item, f"{name}.{key}", arrays) for key, item in value.items()}
    if isinstance(value, (list, tuple)):
        return [to_json(item, f"{name}.{i}", arrays) for i, item in enumerate(value)]
    return value


def from_json(kind: Any, value: Any, arrays: Arrays) -> Any:
    """A value of this type. `Any` stands for an array, a number, a text or None."""
    return _reader(kind)(value, arrays)


@cache
def _fields(kind: Any) -> dict[str, Any]:
    if dataclasses.is_dataclass(kind):
        return {field.name: field.type for field in dataclasses.fields(kind)}
    return dict(kind.__annotations__)


@cache
def _reader(kind: Any) -> Callable[[Any, Arrays], Any]:
    origin, parts = get_origin(kind), get_args(kind)
    if kind is Any:
        return _anything
    if kind in (int, float, bool, str):
        return lambda value, _: _plain(kind, value)
    if origin in (UnionType, Union):  # always of one type and None
        given = _reader(parts[0])
        return lambda value, arrays: None if value is None else given(value, arrays)
    if origin is dict:
        item = _reader(parts[1])
        return lambda value, arrays: {k: item(v, arrays) for k, v in _plain(dict, value).items()}
    if origin is list or (origin is tuple and parts[-1] is ...):
        item = _reader(parts[0])
        return lambda value, arrays: origin(item(own, arrays) for own in _plain(list, value))
    if origin is tuple:
        items = list(map(_reader, parts))
        return lambda value, arrays: tuple(
            [read(own, arrays) for read, own in zip(items, _plain(list, value), strict=True)]
        )
    if origin is not None:  # NDArray, whose type and size the step that takes it checks
        return _array
    fields = {name: _reader(own) for name, own in _fields(kind).items()}
    return lambda value, arrays: kind(
        **{name: fields[name](own, arrays) for name, own in _plain(dict, value).items()}
    )


def _plain(kind: Any, value: Any) -> Any:
    if kind is float and type(value) is int:
        return float(value)
    if type(value) is not kind or (kind is int and not 0 <= value <= _LARGEST):
        wanted = "a count" if kind is int else f"of type {kind.__name__}"
        raise ValueError(f"{value!r:.40} is not {wanted}")
    return value


def _array(value: Any, arrays: Arrays) -> Any:
    array = arrays[_plain(dict, value)["array"]]
    if not (array.ndim and array.size):
        raise ValueError(f"{value['array']} is empty")
    # The kernels trust an index once it is checked, and a mapped file can change afterwards.
    return array.copy() if array.dtype == np.int64 else array


def _anything(value: Any, arrays: Arrays) -> Any:
    return _array(value, arrays) if isinstance(value, (dict, list)) else value
