"""Keeps numbers below 1e-38 from slowing training.

Some x86 processors take tens of times longer over them. They fill the gradients of the images that
a model is sure of, and the momentum of the filters that no longer run.
"""

from collections.abc import Iterator
from contextlib import contextmanager

from alsh._base import extension


@contextmanager
def subnormals_as_zero() -> Iterator[None]:
    """Covers all of PyTorch's threads, where `torch.set_flush_denormal` covers only the caller."""
    if extension.native is None:
        yield
        return
    extension.call("flush_subnormals", starts=True)
    try:
        yield
    finally:
        extension.call("flush_subnormals", starts=False)
