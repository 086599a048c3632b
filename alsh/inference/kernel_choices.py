"""The list of which kernel runs each layer, and its file."""

import json
import warnings
from collections.abc import Mapping
from os import PathLike
from pathlib import Path

from alsh._base.checks import some_of
from alsh._base.files import replacing
from alsh.inference.static.kernels import EXACT, Kernel, precision_of

_KIND, _VERSION = "alsh kernels", 2

Pins = Mapping[str, str] | str | PathLike[str]


class KernelChoices(dict[str, str]):
    """Each layer's kernel, which `optimize` can be given again.

    By layer name. A layer's second call is `name#2`.
    """

    def __str__(self) -> str:
        width = max(map(len, self), default=0)
        return "\n".join(f"{name:{width}}  {kernel}" for name, kernel in self.items())

    def save(self, path: str | PathLike[str]) -> None:
        """Write the choices as JSON."""
        version = _VERSION if integer_layers(self) else 1  # which earlier releases read
        content = {"kind": _KIND, "format_version": version, "kernels": self}
        with replacing(Path(path)) as file:
            file.write(json.dumps(content, indent=2).encode() + b"\n")


def integer_layers(kernels: Mapping[str, str]) -> list[str]:
    """The layers whose kernels multiply integers."""
    return [layer for layer, name in kernels.items() if precision_of(Kernel.named(name)) != EXACT]


def read_pins(pins: Pins | None) -> dict[str, Kernel]:
    """The kernels that the user asked for, from a dict or a file."""
    if isinstance(pins, (str, PathLike)):
        pins = _load(Path(pins))
    if not isinstance(pins, Mapping | None):
        raise TypeError(
            f"kernels must be a model's kernels, or their file, not {type(pins).__name__}"
        )
    if left_out := integer_layers(pins or {}):
        warnings.warn(
            f"optimize is exact, so it chooses float kernels for {some_of(left_out)}. Only "
            "accelerate gives a layer integers; keep its result with alsh.save.",
            stacklevel=4,
        )
    return {k: Kernel.named(name) for k, name in (pins or {}).items() if k not in left_out}


def _load(path: Path) -> dict[str, str]:
    try:
        content = json.loads(path.read_bytes())
    except ValueError as error:
        raise ValueError(f"{path} is damaged, or is not a file of kernels: {error}") from error
    fields = content if isinstance(content, dict) else {}
    version, kernels = fields.get("format_version"), fields.get("kernels")
    if fields.get("kind") != _KIND or not isinstance(version, int):
        raise ValueError(f"{path} is not a file of kernels; write one with fast.kernels.save(path)")
    if version > _VERSION:
        raise ValueError(
            f"{path} has format version {version}, and this release reads up to {_VERSION}. "
            "Upgrade alsh."
        )
    if not isinstance(kernels, dict):
        raise ValueError(f"{path} is damaged: it lists no kernels")
    return kernels
