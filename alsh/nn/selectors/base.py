"""What every selector provides."""

import inspect
from typing import Any

from torch import Tensor, nn

from alsh.graph.known import is_known, own_layer
from alsh.nn.compact import Compact
from alsh.nn.selectors.checking import checked_choice


@own_layer
class Selector(nn.Module):
    """Decides which of a layer's filters run.

    Holds settings until a layer attaches a copy of it, and that layer's tables afterwards.
    """

    per_image = False
    by_patch = False  # whether it also chooses among the active filters for each patch
    needs_calibration = False

    @property
    def chooses_by_input(self) -> bool:
        """False if the same filters always run."""
        return True

    @property
    def chooses_filters_by_input(self) -> bool:
        """False also if the input decides only on which patches the same filters run."""
        return self.chooses_by_input and not self.by_patch

    def attach(self, conv: nn.Conv2d, seed: int) -> None:
        """Create the buffers for this layer."""

    def update(self, conv: nn.Conv2d, filters: Tensor | None = None) -> None:
        """Follow changed weights, for the filters in the bool mask `filters` or for all."""

    def forward(self, conv: nn.Conv2d, x: Compact) -> Tensor:
        """Distinct filter indices: (1, k) for the whole batch, or (N, k)."""
        raise NotImplementedError

    def __call__(self, conv: nn.Conv2d, x: Compact, *args: Any, **kwargs: Any) -> Tensor:
        """In rising order, which the kernels rely on. A user's class is checked for that."""
        chosen = super().__call__(conv, x, *args, **kwargs)
        if is_known(self):
            return chosen
        return checked_choice(chosen, type(self).__name__, len(x.data), conv.out_channels)

    def fixed_scores(self, conv: nn.Conv2d) -> tuple[Tensor, int]:
        """If it does not choose by input: a score for each filter, and how many of the best run."""
        raise NotImplementedError

    def macs(self, conv: nn.Conv2d, x: Compact) -> int:
        """Multiply-accumulates of choosing for this batch. A table addition counts as one."""
        return 0

    def extra_repr(self) -> str:
        names = inspect.signature(type(self)).parameters
        return ", ".join(f"{n}={getattr(self, n)!r}" for n in names if hasattr(self, n))


def budget(keep: float, filters: int) -> int:
    return max(1, round(keep * filters))


def top_filters(scores: Tensor, count: int) -> Tensor:
    """The best `count` of each row, in rising order. Ties go to the lower index."""
    return scores.argsort(dim=-1, descending=True, stable=True)[..., :count].sort().values
