"""`decoding`: the stretch of a program in which wide output layers put their outputs off."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from typing import Any
from weakref import WeakValueDictionary

from torch import Tensor, nn
from torch.utils._pytree import tree_map_only

from alsh.nn.deferring.bounds import Source
from alsh.nn.deferring.scores import Alive, DeferredScores

_KEPT = "its outputs are kept after decoding"


@dataclass(frozen=True)
class Scope:
    sources: dict[nn.Module, Source]
    alive: Alive = field(default_factory=WeakValueDictionary)


current_scope: ContextVar[Scope | None] = ContextVar("alsh_decoding", default=None)


@contextmanager
def decoding() -> Iterator[None]:
    """Within this block, hashed output layers give the dense layer's answers, and compute few outputs.

    Use it around a decoding loop of your own; a model from `hash_outputs` does so in `generate`.
    Outputs are computed when they are read, so leave the weights as they are inside the block. It
    affects only the calling thread.
    """
    outer = current_scope.get()
    token = current_scope.set(scope := Scope({} if outer is None else outer.sources))
    try:
        yield
    finally:
        current_scope.reset(token)
        for scores in list(scope.alive.values()):  # afterwards, the weights may change
            if not scores.pending.outputs.source.is_outdated:
                scores.true_tensor(_KEPT)


def with_plain_tensors(result: Any) -> Any:
    """The result, with ordinary tensors in the place of any that were deferred."""
    if type(result) is Tensor:
        return result
    return tree_map_only(DeferredScores, lambda scores: scores.true_tensor(_KEPT), result)
