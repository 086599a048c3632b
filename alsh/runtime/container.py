"""The safetensors file that holds a model: facts as JSON, and arrays that can be used in place.

Each array starts on a cache line, with padding arrays between, since the format allows no gaps.
The last array is the CRC-32 of every byte before it.
"""

import json
import math
import mmap
import os
import stat
import zlib
from collections.abc import Mapping
from os import PathLike
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
from numpy.typing import NDArray

from alsh.runtime.packed import aligned

KIND, VERSION = "accelerated model", 4
MOST_HEADER_BYTES = 2**24
_LINE, _CHECKSUM_BYTES = 64, 4
_CODES = {"F": "<f", "I": "<i", "U": "<u"}
_DTYPES = {
    f"{code}{8 * size}": np.dtype(f"{kind}{size}")
    for code, kind in _CODES.items()
    for size in (1, 2, 4, 8)[code == "F" :]
} | {"BOOL": np.dtype(bool)}
_NAMES = {dtype: name for name, dtype in _DTYPES.items()}
_START = b'{"__metadata__":{"kind":"%s"' % KIND.encode()
ZIP = b"PK\x03\x04"  # how a file of versions 1 to 3 starts

Source = str | PathLike[str] | BinaryIO
Arrays = dict[str, NDArray[Any]]


def write(file: BinaryIO, facts: Mapping[str, Any], arrays: Arrays) -> None:
    """Writes from start to end, so `file` may be any stream."""
    entries: Arrays = {}
    for name, array in arrays.items():
        entries[name] = array
        if spare := -array.nbytes % _LINE:
            entries[f"padding.{len(entries)}"] = np.zeros(spare, np.uint8)
    text = json.dumps(facts, separators=(",", ":"))
    header: dict[str, Any] = {
        "__metadata__": {"kind": KIND, "format_version": str(VERSION), "facts": text}
    }
    end = 0
    for name, array in (entries | {"checksum": np.zeros(_CHECKSUM_BYTES, np.uint8)}).items():
        places = [end, end := end + array.nbytes]
        header[name] = {"dtype": _NAMES[array.dtype], "shape": array.shape, "data_offsets": places}
    encoded = json.dumps(header, separators=(",", ":")).encode()
    encoded += b" " * (-(8 + len(encoded)) % _LINE)
    if len(encoded) > MOST_HEADER_BYTES:
        raise ValueError(f"a file's header may have {MOST_HEADER_BYTES:,} bytes, and this has more")
    flat = (np.ascontiguousarray(array).ravel().view(np.uint8).data for array in entries.values())
    _write_all(file, start := len(encoded).to_bytes(8, "little") + encoded)
    checksum = zlib.crc32(start)
    for part in flat:
        _write_all(file, part)
        checksum = zlib.crc32(part, checksum)
    _write_all(file, checksum.to_bytes(_CHECKSUM_BYTES, "little"))


def _write_all(file: BinaryIO, content: bytes | memoryview) -> None:
    left = memoryview(content)
    while left:  # a stream without a buffer may take only a part
        written = file.write(left)
        left = left[len(left) if written is None else written :]


def name_of(source: Source) -> str:
    """For messages."""
    is_path = isinstance(source, (str, PathLike))
    return str(source) if is_path else str(getattr(source, "name", "the stream"))


def is_ours(path: str | PathLike[str]) -> bool:
    """Whether it is a regular file that starts as those of version 4 and later do."""
    if not Path(path).is_file():
        return False
    with Path(path).open("rb") as file:
        return file.read(8 + len(_START))[8:] == _START


def content_of(source: Source, mapped: bool) -> NDArray[np.uint8]:
    """All its bytes, from a cache line on. Only a regular file that is named can be mapped."""
    if not isinstance(source, (str, PathLike)):
        content = source.read() if hasattr(source, "read") else None
        if not isinstance(content, (bytes, bytearray)):
            raise TypeError(f"expected a path or a binary stream, not {type(source).__name__}")
        memory = _empty(len(content))
        memory[:] = np.frombuffer(content, np.uint8)
        return memory
    with Path(source).open("rb") as file:
        facts = os.fstat(file.fileno())
        if not (stat.S_ISREG(facts.st_mode) and facts.st_size):
            return content_of(file, False)
        if mapped:
            return np.frombuffer(mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ), np.uint8)
        memory = _empty(facts.st_size)
        return memory[: file.readinto(memory.data)]


def _empty(size: int) -> NDArray[np.uint8]:
    return aligned(math.ceil(size / 4)).view(np.uint8)[:size]


def read(content: NDArray[np.uint8], name: str) -> tuple[dict[str, Any], Arrays]:
    """The facts, and arrays that point into `content`. Every place and size has been checked."""
    start = content[: 8 + len(_START)].tobytes()
    if start.startswith(ZIP):
        raise ValueError(
            f"{name} is no file of version {VERSION}. If an earlier release saved it, open it with "
            "alsh.load(path, model), and save it again."
        )
    if start[8:] != _START:
        raise ValueError(f"{name} is damaged, or is not a saved {KIND}")
    size = int.from_bytes(start[:8], "little")
    if size > min(MOST_HEADER_BYTES, len(content) - 8 - _CHECKSUM_BYTES) or (8 + size) % _LINE:
        raise ValueError(f"{name} is damaged or cut short: its header does not fit it")
    try:
        header = json.loads(content[8 : 8 + size].tobytes())
        metadata = header.pop("__metadata__")
        version = int(metadata["format_version"])
    except (ValueError, LookupError, TypeError, OverflowError, RecursionError) as error:
        raise ValueError(f"{name} is damaged: its header cannot be read") from error
    stored = int.from_bytes(content[-_CHECKSUM_BYTES:].tobytes(), "little")
    if zlib.crc32(content[:-_CHECKSUM_BYTES].data) != stored:
        raise ValueError(f"{name} is damaged or cut short: it does not match its checksum")
    if version > VERSION:
        raise ValueError(
            f"{name} was saved in format version {version}, and this release reads up to "
            f"{VERSION}. Upgrade alsh."
        )
    try:
        facts = json.loads(metadata["facts"])
        if not isinstance(facts, dict):
            raise ValueError("its facts have no names")
        return facts, _arrays(header, content[8 + size :])
    except (ValueError, LookupError, TypeError, RecursionError) as error:
        raise ValueError(f"{name} is inconsistent: {error}") from error


def _arrays(header: dict[str, Any], data: NDArray[np.uint8]) -> Arrays:
    """They must lie one after another and fill the file, so none is larger than it."""
    arrays, end = {}, 0
    for name, entry in header.items():
        dtype, shape = _DTYPES[entry["dtype"]], entry["shape"]
        if len(shape) > 32 or not all(type(side) is int and 0 <= side < 2**48 for side in shape):
            raise ValueError(f"{name} has no valid shape")
        first, end = end, end + math.prod(shape) * dtype.itemsize
        if entry["data_offsets"] != [first, end] or end > len(data) or first % dtype.itemsize:
            raise ValueError(f"{name} does not lie where its shape says")
        arrays[name] = data[first:end].view(dtype).reshape(shape)
    if end != len(data):
        raise ValueError("its arrays do not fill it")
    return arrays
