"""Scores on their way from a wide layer to a choice, and which outputs that choice needs.

Each step is one that never turns a larger output into a smaller score, and takes each column of its
result from the same column of its input or from no output. So it maps upper bounds to upper bounds.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from alsh.nn.deferring.bounds import BoundedOutputs

_TOO_MANY = "too many outputs could be the one that is chosen"


class Pending:
    """The layer's outputs, or `step` of those of `parent`."""

    def __init__(
        self,
        outputs: BoundedOutputs,
        parent: "Pending | None" = None,
        step: Callable[[Tensor], Tensor] = lambda x: x,
    ) -> None:
        self.outputs, self.parent, self._step = outputs, parent, step
        self.steps: int = 0 if parent is None else parent.steps + 1
        self._changes = -1
        self.value()

    def then(self, step: Callable[[Tensor], Tensor]) -> "Pending":
        return Pending(self.outputs, self, step)

    def value(self) -> Tensor:
        """Right where the outputs are exact, or make no difference. Never write to it."""
        if self._changes != self.outputs.changes:
            before = self.outputs.as_tensor() if self.parent is None else self.parent.value()
            self.latest, self._changes = self._step(before), self.outputs.changes
        return self.latest

    def with_best(self, count: int) -> Tensor:
        """A value whose `count` largest scores in each row are the true ones."""
        outputs = self.outputs
        outputs.bound(count)
        # The largest bounds first: their exact scores then raise the bar for the others.
        scored = outputs.score(self.value(), count, first := outputs.first_round(count))
        if scored is None or (scored >= first and outputs.score(self.value(), count) is None):
            outputs.score_all(_TOO_MANY)
        return self.value()

    def with_those_from(self, bar: Tensor | float) -> Tensor:
        """A value that is true wherever it reaches `bar`."""
        self.outputs.bound()
        return self._with_unmasked(self.value().masked_fill(self.value() < bar, -torch.inf))

    def with_those_in(self, pick: Callable[[Tensor], Tensor]) -> Tensor:
        """A value that is true in the places that `pick` takes from a tensor of its shape."""
        like = self.latest
        wanted = like.new_full((like.numel(),), -torch.inf)
        wanted[pick(torch.arange(like.numel(), device="cpu").view(like.shape))] = 0
        return self._with_unmasked(wanted)

    def if_narrowed(self) -> Tensor | None:
        """The true value, if few outputs are missing from it because the others are masked."""
        return None if self.outputs.score(self.value()) is None else self.value()

    def whole(self, why: str) -> Tensor:
        """The true value, by a dense product if need be."""
        if self.if_narrowed() is None:
            self.outputs.score_all(why)
        return self.value()

    def _with_unmasked(self, scores: Tensor) -> Tensor:
        if self.outputs.score(scores) is None:
            self.outputs.score_all(_TOO_MANY)
        return self.value()
