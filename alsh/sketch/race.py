"""The weighted RACE sketch."""

import torch
from torch import Tensor, nn

from alsh._base.checks import check_int
from alsh._base.versioning import stamp_version
from alsh.graph.known import own_layer
from alsh.hashing.families import HashFamily, SignHash


@own_layer
class RaceSketch(nn.Module):
    """Estimates the sum over points of weight * p(point, query) ** bits, p being the family's
    collision probability. It has a row for each table and a column for each bucket."""

    counters: Tensor  # (rows, columns, outputs)

    def __init__(self, family: HashFamily, outputs: int = 1) -> None:
        super().__init__()
        check_int("outputs", outputs, 1)
        check_int("the family's buckets", family.buckets, 2, 2**20)
        self.family = family
        self.register_buffer("counters", torch.zeros(family.tables, family.buckets, outputs))
        stamp_version(self)

    @torch.no_grad()
    def add(self, points: Tensor, weights: Tensor | None = None) -> None:
        """`points` is (n, features), and `weights` (n,) or (n, outputs); they default to 1."""
        outputs = self.counters.shape[2]
        weights = self.counters.new_ones(len(points), outputs) if weights is None else weights
        weights = weights[:, None] if weights.dim() == 1 else weights
        if points.dim() != 2 or weights.shape != (len(points), outputs):
            raise ValueError(f"expected (n, features) points and (n, {outputs}) weights")
        if not (points.isfinite().all() and weights.isfinite().all()):
            raise ValueError("the points or weights hold NaN or infinite values")
        for some, added in zip(
            points.split(1024), weights.to(self.counters).split(1024), strict=True
        ):
            repeated = added.repeat_interleave(self.family.tables, 0)
            self.counters.view(-1, outputs).index_add_(
                0, slots(self.family, some).flatten(), repeated
            )

    def merge(self, other: "RaceSketch") -> None:
        """Add all of `other`'s points. Both must hash alike."""
        ours, theirs = self.family.state_dict(), other.family.state_dict()
        alike = (
            type(self.family) is type(other.family)
            and getattr(self.family, "width", None) == getattr(other.family, "width", None)
            and self.counters.shape == other.counters.shape
            and ours.keys() == theirs.keys()
            and all(torch.equal(ours[key], theirs[key]) for key in ours)
        )
        if not alike:
            raise ValueError("only sketches with the same family, settings and seed can be merged")
        self.counters += other.counters

    def unbiased_counters(self) -> Tensor:
        """Without the weight that lands in a column by chance when hashes are folded into it."""
        if isinstance(self.family, SignHash):  # each code has a column of its own
            return self.counters
        columns = self.counters.shape[1]
        return (columns * self.counters - self.counters.sum(1, keepdim=True)) / (columns - 1)

    def query(self, queries: Tensor, groups: int = 1) -> Tensor:
        """(..., outputs): the mean of the rows, or the median of the means of `groups` groups."""
        check_int("groups", groups, 1, self.family.tables)
        rows = self.unbiased_counters().flatten(0, 1)[slots(self.family, queries)]
        means = (
            torch.stack([group.mean(-2) for group in rows.tensor_split(groups, -2)]).sort(0).values
        )
        return (means[(groups - 1) // 2] + means[groups // 2]) / 2


def slots(family: HashFamily, x: Tensor) -> Tensor:
    """Each row's counter for x, as an index into all the counters."""
    return family(x) + torch.arange(family.tables, device=x.device) * family.buckets
