"""The teacher's logits, kept for the next run: runs with one seed draw the same batches."""

from collections.abc import Callable, Hashable
from functools import lru_cache

from torch import Tensor

_MOST_BYTES = 2**26


class SoftTargets:
    """A cache of the teacher's logits, by batch."""

    def __init__(self) -> None:
        self._logits: dict[Hashable, Tensor] = {}
        self._bytes = 0

    def of(self, batch: Hashable, compute: Callable[[], Tensor]) -> Tensor:
        """`batch` must tell apart all inputs that differ, augmentation included."""
        if batch in self._logits:
            return self._logits[batch]
        logits = compute()
        if self._bytes + logits.nbytes <= _MOST_BYTES:
            self._logits[batch] = logits
            self._bytes += logits.nbytes
        return logits


@lru_cache(maxsize=1)
def soft_targets_for(*teacher_and_seed: Hashable) -> SoftTargets:
    return SoftTargets()
