"""The operations that need few of a wide layer's outputs, or none yet, and how each is answered.

A rule gives the result, or a `Pending` or `View` for one that is put off, or else NotImplemented.
"""

import math
from collections.abc import Callable
from types import GetSetDescriptorType
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional as F

from alsh.nn.deferring.pending import Pending
from alsh.nn.sign_fingerprints import NATIVE_TYPES


class Operation(NamedTuple):
    """A call of PyTorch, whose argument at `place` is the scores."""

    func: Any
    args: tuple[Any, ...]
    kwargs: dict[str, Any]
    place: int

    def on(self, scores: Tensor) -> Any:
        args = self.args
        return self.func(*args[: self.place], scores, *args[self.place + 1 :], **self.kwargs)

    def argument(self, place: int, name: str, default: Any = None) -> Any:
        return self.args[place] if place < len(self.args) else self.kwargs.get(name, default)

    def kept(self) -> "Operation":
        """With copies of its other arguments, which the caller may change before it runs again."""
        args = (None if i == self.place else _copied(x) for i, x in enumerate(self.args))
        kwargs = {name: _copied(x) for name, x in self.kwargs.items()}
        return Operation(self.func, tuple(args), kwargs, self.place)


class View(NamedTuple):
    pending: Pending


UNCHANGED = object()  # the operation gives the very tensor that it was given
Answer = Callable[[Operation, Pending], Any]


class Rule(NamedTuple):
    of_scores: Answer | None
    of_probabilities: Answer | None = None  # which a softmax of the scores would give
    any_place: bool = False
    in_place: bool = False
    is_softmax: bool = False


def _copied(value: Any) -> Any:
    if isinstance(value, Tensor):
        return value.clone()
    if isinstance(value, np.ndarray):
        return value.copy()
    if type(value) is list and all(type(item) is int for item in value):
        return value.copy()
    return type(value)(map(_copied, value)) if type(value) in (tuple, list) else value


def _outline(operation: Operation, pending: Pending) -> Any:
    return operation.on(pending.latest)


def _step(operation: Operation, pending: Pending, same_width: bool = True) -> Any:
    """Only for operations that keep order, as `Pending` describes."""
    pending.outputs.bound()  # now, so that the step seldom has to run again
    return _rearranging(operation, pending, same_width)


def _copying(operation: Operation, pending: Pending) -> Any:
    """No step writes to its input, so a plain copy needs no memory of its own."""
    result = _rearranging(operation, pending)
    if result is pending:
        return UNCHANGED
    is_copy = result is not NotImplemented and result.latest.dtype == pending.latest.dtype
    return pending if is_copy and pending.latest.is_contiguous() else result


def _rearranging(operation: Operation, pending: Pending, same_width: bool = True) -> Any:
    kept, before = operation.kept(), pending.value()
    result = pending.then(_on_a_copy(kept) if RULES[operation.func].in_place else kept.on)
    after = result.latest
    if after is before:
        return pending
    is_plain = isinstance(after, Tensor) and after.dtype in NATIVE_TYPES and after.is_cpu
    if not (is_plain and not after.requires_grad and after.dim() and after.numel()):
        return NotImplemented
    same_rows = after.shape[:-1].numel() == before.shape[:-1].numel()
    keeps_width = after.shape[-1] == before.shape[-1] or not same_width
    return result if same_rows and keeps_width else NotImplemented


def _on_a_copy(operation: Operation) -> Callable[[Tensor], Tensor]:
    def step(scores: Tensor) -> Tensor:
        operation.on(changed := scores.clone())
        return changed

    return step


def _sum(operation: Operation, pending: Pending) -> Any:
    """A third argument is a factor, which could reverse the order."""
    return _step(operation, pending) if len(operation.args) <= 2 else NotImplemented


def _scaling(operation: Operation, pending: Pending) -> Any:
    if len(operation.args) != 2:
        return NotImplemented
    factor = operation.args[1 - operation.place]
    if isinstance(factor, Tensor):
        is_positive = bool(((factor > 0) & (factor < math.inf)).all())
    else:
        is_positive = isinstance(factor, (int, float)) and 0 < factor < math.inf
    return _step(operation, pending) if is_positive else NotImplemented


def _padding(operation: Operation, pending: Pending) -> Any:
    sides, mode = operation.argument(1, "pad"), operation.argument(2, "mode", "constant")
    at_the_end = len(sides) == 2 and sides[0] == 0 and mode == "constant"
    return _step(operation, pending, same_width=False) if at_the_end else NotImplemented


def _view(operation: Operation, pending: Pending, same_width: bool = True) -> Any:
    result = _rearranging(operation, pending, same_width)
    is_recast = result is not NotImplemented and result.latest.dtype != pending.latest.dtype
    return NotImplemented if result is NotImplemented or is_recast else View(result)


def _indexing(operation: Operation, pending: Pending) -> Any:
    index, like = operation.args[1], pending.latest
    parts = index if isinstance(index, tuple) else (index,)
    if any(isinstance(part, list) or getattr(part, "ndim", 0) for part in parts):
        return _picking(operation, pending)  # such an index gives a copy, and not a view
    if not (parts and all(part is ... or type(part) in (int, slice) for part in parts)):
        return NotImplemented
    if parts[-1] is not ... and (len(parts) >= like.dim() or ... in parts):  # it indexes columns
        if type(last := parts[-1]) is not slice or last.start or last.step not in (None, 1):
            return NotImplemented
        parts = (*parts[:-1], slice(None))
    if (view := _view(operation, pending, same_width=False)) is not NotImplemented:
        return view
    taken = operation.on(like)
    if pending.parent is None and taken.numel() and taken.shape[-1] == like.shape[-1]:
        return View(Pending(pending.outputs.part(parts)))
    return NotImplemented


def _picking(operation: Operation, pending: Pending) -> Any:
    return operation.on(pending.with_those_in(operation.on))


def _comparison(operation: Operation, pending: Pending) -> Any:
    bar = operation.argument(1, "other")
    if isinstance(bar, Tensor) and operation.on(pending.latest).shape != pending.latest.shape:
        return NotImplemented
    return operation.on(pending.with_those_from(bar))


def _is_last(dim: Any, pending: Pending) -> bool:
    return type(dim) is int and dim in (-1, pending.latest.dim() - 1)


def _largest(operation: Operation, pending: Pending) -> Any:
    dim = operation.argument(1, "dim")
    if "other" in operation.kwargs or not (dim is None or _is_last(dim, pending)):
        return NotImplemented
    return operation.on(pending.with_best(1))


def _place_of_largest(operation: Operation, pending: Pending) -> Any:
    if operation.argument(2, "keepdim") or not _is_last(operation.argument(1, "dim"), pending):
        return _largest(operation, pending)
    return _argmax(pending.with_best(1))


def _argmax(scores: Tensor) -> Tensor:
    """NumPy's is many times faster, and also gives the first of equal ones."""
    return torch.from_numpy(np.asarray(scores.float().numpy().argmax(-1)))


def _top(operation: Operation, pending: Pending) -> Any:
    count, largest = operation.argument(1, "k"), operation.argument(3, "largest", True)
    is_plain = type(count) is int and count > 0 and largest
    if not (is_plain and _is_last(operation.argument(2, "dim", -1), pending)):
        return NotImplemented
    return operation.on(pending.with_best(count))


def _softmax(operation: Operation, pending: Pending) -> Any:
    """Narrower floats would round the probabilities, and a draw would depend on how."""
    is_plain = pending.latest.dtype == torch.float32 and len(operation.args) <= 2
    is_plain &= operation.kwargs.get("dtype") in (None, torch.float32)
    if not (is_plain and _is_last(operation.argument(1, "dim"), pending)):
        return NotImplemented
    return pending if (scores := pending.if_narrowed()) is None else operation.on(scores)


def _drawing(operation: Operation, pending: Pending) -> Any:
    """PyTorch draws by dividing by exponential noise and taking the largest. This is that noise."""
    count, like = operation.argument(1, "num_samples"), pending.latest
    is_race = count == 1 or (type(count) is int and not operation.argument(2, "replacement"))
    if not is_race or like.dim() > 2 or not 0 < count <= like.shape[-1]:
        return NotImplemented
    noise = like.new_empty(like.shape).exponential_(1, generator=operation.kwargs.get("generator"))
    noise.log_()
    pending.outputs.bound(count)
    noisy = pending.then(lambda scores: scores - noise).with_best(count)
    drawn = _argmax(noisy)[..., None] if count == 1 else noisy.topk(count).indices
    return drawn if noisy.gather(-1, drawn).isfinite().all() else NotImplemented  # PyTorch's error


def _rules(names: str, rule: Rule) -> dict[Any, Rule]:
    """For the methods and functions of these names, and the getters of such properties."""
    found = (getattr(home, name, None) for name in names.split() for home in (Tensor, torch, F))
    getters = {x: x.__get__ if isinstance(x, GetSetDescriptorType) else x for x in found}
    return {function: rule for function in getters.values() if callable(function)}


RULES: dict[Any, Rule] = {
    **_rules(
        "shape dtype device ndim is_cpu is_cuda requires_grad size dim numel __len__ "
        "is_floating_point new_empty new_zeros new_ones new_full empty_like zeros_like ones_like "
        "full_like",
        Rule(_outline, _outline),
    ),
    **_rules("to float cpu clone contiguous", Rule(_copying)),
    **_rules("tanh clamp masked_fill index_fill scatter", Rule(_step)),
    **_rules("__setitem__ clamp_ masked_fill_ index_fill_ scatter_", Rule(_step, in_place=True)),
    **_rules("where", Rule(_step, any_place=True)),
    **_rules("add", Rule(_sum, any_place=True)),
    **_rules("sub", Rule(_sum)),
    **_rules("add_ sub_", Rule(_sum, in_place=True)),
    **_rules("mul", Rule(_scaling, any_place=True)),
    **_rules("div", Rule(_scaling)),
    **_rules("mul_ div_", Rule(_scaling, in_place=True)),
    **_rules("pad", Rule(_padding)),
    **_rules("view reshape flatten squeeze unsqueeze detach", Rule(_view)),
    **_rules("__getitem__", Rule(_indexing)),
    **_rules("gather index_select", Rule(_picking)),
    **_rules("lt le gt ge", Rule(_comparison)),
    **_rules("max amax", Rule(_largest)),
    **_rules("argmax", Rule(_place_of_largest, _place_of_largest)),
    **_rules("topk", Rule(_top)),
    **_rules("softmax", Rule(_softmax, is_softmax=True)),
    **_rules("multinomial", Rule(None, _drawing)),
}
