"""A tensor of scores that are computed only when they are read, and only as far as they are."""

from collections.abc import Callable
from typing import Any
from weakref import WeakValueDictionary

import torch
from torch import Tensor
from torch.utils._pytree import tree_map_only

from alsh.nn.deferring.operations import RULES, UNCHANGED, Operation, View
from alsh.nn.deferring.pending import Pending

Alive = WeakValueDictionary[int, "DeferredScores"]

_MOST_STEPS = 32  # each is run again whenever outputs are scored
# No rule reads these keywords, most of which PyTorch takes from NumPy.
_UNREAD = frozenset(("out", "alpha", "reduce", "axis", "keepdims", "x", "a", "x1", "x2"))


class DeferredScores(Tensor):
    """It has no memory of its own, so no code can read an estimate from it.

    An operation with a rule is put off, or answered from the few outputs that decide it. Any other
    makes the true tensor, to which this one then passes everything.
    """

    pending: Pending
    alive: Alive  # these tensors, as long as they are in use
    last_step: Callable[[Tensor], Tensor] | None = None  # a softmax of `pending`
    base: "tuple[DeferredScores, Callable[[Tensor], Tensor]] | None" = None  # of a view
    has_views = False
    plain: Tensor | None = None

    @staticmethod
    def __new__(cls: Any, pending: Pending, alive: Alive) -> "DeferredScores":
        like = pending.latest
        self = Tensor._make_wrapper_subclass(cls, like.shape, dtype=like.dtype, device=like.device)
        self.pending, self.alive, alive[id(self)] = pending, alive, self
        return self

    @classmethod
    def __torch_function__(cls, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if torch.compiler.is_dynamo_compiling():
            return torch.compiler.disable(_on_true_tensors)(func, args, kwargs or {})
        places = [place for place, x in enumerate(args) if type(x) is cls]
        if len(places) == 1 and func in RULES and (kwargs is None or _are_plain(kwargs)):
            operation = Operation(func, args, kwargs or {}, places[0])
            if (result := args[places[0]]._by_rule(operation)) is not NotImplemented:
                return result
        return _on_true_tensors(func, args, kwargs or {})

    @classmethod
    def __torch_dispatch__(  # type: ignore[override]
        cls, func: Any, types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        return _on_true_tensors(func, args, kwargs or {})

    def true_tensor(self, why: str) -> Tensor:
        """The same one each time, with the views that were taken of it."""
        if self.plain is None:
            if self.base is not None:
                self.plain = self.base[1](self.base[0].true_tensor(why))
            elif self.last_step is not None:
                self.plain = self.last_step(self.pending.whole(why))
            else:
                self.plain = self.pending.whole(why).clone(memory_format=torch.contiguous_format)
        return self.plain

    def _is_deferred(self) -> bool:
        return self.plain is None and (self.base is None or self.base[0]._is_deferred())

    def _by_rule(self, operation: Operation) -> Any:
        rule = RULES[operation.func]
        if not self._is_deferred() or self.pending.steps >= _MOST_STEPS:
            return NotImplemented
        if operation.place and not rule.any_place:
            return NotImplemented
        if rule.in_place and (self.has_views or self.base is not None):
            return NotImplemented
        answer = rule.of_scores if self.last_step is None else rule.of_probabilities
        result = NotImplemented if answer is None else answer(operation, self.pending)
        if isinstance(result, View):
            self.has_views, view = True, DeferredScores(result.pending, self.alive)
            view.base = self, operation.on
            return view
        if not isinstance(result, Pending):
            return self if result is UNCHANGED else result
        if rule.in_place:
            self.pending = result
            return self
        if rule.is_softmax:
            probabilities = DeferredScores(result, self.alive)
            probabilities.last_step = operation.on
            return probabilities
        return DeferredScores(result, self.alive)


def _are_plain(kwargs: dict[str, Any]) -> bool:
    return _UNREAD.isdisjoint(kwargs) and DeferredScores not in map(type, kwargs.values())


def _on_true_tensors(func: Any, args: Any, kwargs: dict[str, Any]) -> Any:
    why = f"{getattr(func, '__name__', 'an operation')} needs every output"
    args, kwargs = tree_map_only(DeferredScores, lambda x: x.true_tensor(why), (args, kwargs))
    return func(*args, **kwargs)
