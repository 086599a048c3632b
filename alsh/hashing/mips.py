"""Transforms that turn maximum inner product search into search by angle or by distance.

A stored vector x becomes P(x): x scaled into the unit ball, then some functions of its norm.
A query q becomes Q(q): q at unit length, then a constant in each appended place.
"""

from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn import functional as F

from alsh.hashing.families import HashFamily, L2Hash, SignHash


@dataclass(frozen=True)
class SignALSH:
    """The thesis's P and Q, for hashing by signs.

    Equation 3.5, with m = `appended` and U = `radius`.
    """

    appended: int = 2
    radius: float = 0.75
    query_constant = 0.0

    def bounds(self, norms: Tensor) -> Tensor:
        """For each vector, the norm that is scaled to `radius`."""
        return norms.max().expand_as(norms)

    def tail(self, squared_norm: Tensor) -> Tensor:
        return 0.5 - self._powers(squared_norm)

    def stored(self, x: Tensor, bounds: Tensor | None = None) -> Tensor:
        """P, for the rows of `x`."""
        bounds = self.bounds(x.norm(dim=-1)) if bounds is None else bounds
        x = x * (self.radius / bounds.clamp(min=1e-30)).unsqueeze(-1)
        # A vector can outgrow bounds that were fixed earlier.
        return torch.cat([x, self.tail(x.square().sum(-1, keepdim=True).clamp(max=1))], -1)

    def query(self, q: Tensor) -> Tensor:
        """Q, for the rows of `q`."""
        return F.pad(F.normalize(q, dim=-1), (0, self.appended), value=self.query_constant)

    def family(
        self, features: int, bits: int, tables: int, projection: str, seed: int
    ) -> HashFamily:
        return SignHash(features + self.appended, bits, tables, projection=projection, seed=seed)

    def _powers(self, squared_norm: Tensor) -> Tensor:
        return torch.cat([squared_norm ** (2**i) for i in range(self.appended)], -1)


@dataclass(frozen=True)
class SimpleLSH(SignALSH):
    """P and Q with one appended value, which brings every stored vector to unit length.

    Equation 3.8. A unit query's appended value is zero, so signs need no patch norms.
    """

    appended: int = 1
    radius: float = 1.0

    def tail(self, squared_norm: Tensor) -> Tensor:
        return (1 - squared_norm).sqrt()


@dataclass(frozen=True)
class NormRangingLSH(SimpleLSH):
    """Simple-LSH within each of `ranges` equal groups of vectors with similar norms."""

    ranges: int = 4

    def bounds(self, norms: Tensor) -> Tensor:
        ordered, order = norms.sort(stable=True)
        size = -(-len(norms) // self.ranges)
        group_end = (order.argsort() // size + 1) * size - 1
        return ordered[group_end.clamp(max=len(norms) - 1)]


@dataclass(frozen=True)
class L2ALSH(SignALSH):
    """The first ALSH, on the p-stable family."""

    appended: int = 3
    radius: float = 0.83
    width: float = 2.5
    query_constant = 0.5

    def tail(self, squared_norm: Tensor) -> Tensor:
        return self._powers(squared_norm)

    def family(
        self, features: int, bits: int, tables: int, projection: str, seed: int
    ) -> HashFamily:
        return L2Hash(
            features + self.appended,
            bits,
            tables,
            width=self.width,
            buckets=2**bits,
            projection=projection,
            seed=seed,
        )


TRANSFORMS: dict[str, SignALSH] = {
    "sign-alsh": SignALSH(),
    "simple-lsh": SimpleLSH(),
    "norm-ranging": NormRangingLSH(),
    "l2-alsh": L2ALSH(),
}
