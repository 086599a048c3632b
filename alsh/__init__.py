"""Hashing-accelerated neural networks."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from alsh._base import moved as _moved

if TYPE_CHECKING:
    from alsh import hashing, selectors, sketch
    from alsh.acceleration.accelerate import accelerate
    from alsh.acceleration.saving import load, save
    from alsh.conversion.convert import calibrate, convert, update_tables
    from alsh.conversion.equalizing import equalize_norms
    from alsh.conversion.freezing import freeze
    from alsh.conversion.outputs import hash_outputs
    from alsh.graph.folding import fold_batchnorm
    from alsh.inference.optimize import optimize
    from alsh.inference.summary import summary
    from alsh.nn.conv import ALSHConv2d
    from alsh.nn.deferring.scope import decoding
    from alsh.nn.linear import LSHLinear
    from alsh.nn.structured import HashingLayer, StructuredLinear

__version__ = "0.4.0"
__all__ = [
    "ALSHConv2d",
    "HashingLayer",
    "LSHLinear",
    "StructuredLinear",
    "accelerate",
    "calibrate",
    "convert",
    "decoding",
    "equalize_norms",
    "fold_batchnorm",
    "freeze",
    "hash_outputs",
    "hashing",
    "load",
    "optimize",
    "save",
    "selectors",
    "sketch",
    "summary",
    "update_tables",
]

# Names load on first use, so that `alsh --help` does not wait for torch.
_HOMES = {
    "ALSHConv2d": "alsh.nn.conv",
    "HashingLayer": "alsh.nn.structured",
    "LSHLinear": "alsh.nn.linear",
    "StructuredLinear": "alsh.nn.structured",
    "accelerate": "alsh.acceleration.accelerate",
    "calibrate": "alsh.conversion.convert",
    "convert": "alsh.conversion.convert",
    "equalize_norms": "alsh.conversion.equalizing",
    "fold_batchnorm": "alsh.graph.folding",
    "freeze": "alsh.conversion.freezing",
    "decoding": "alsh.nn.deferring.scope",
    "hash_outputs": "alsh.conversion.outputs",
    "load": "alsh.acceleration.saving",
    "optimize": "alsh.inference.optimize",
    "save": "alsh.acceleration.saving",
    "summary": "alsh.inference.summary",
    "update_tables": "alsh.conversion.convert",
}

_moved.install()


def __getattr__(name: str) -> Any:
    if name in _HOMES:
        return getattr(import_module(_HOMES[name]), name)
    if name in __all__:
        return import_module(f"alsh.{name}")
    raise AttributeError(f"module 'alsh' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
