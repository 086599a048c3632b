"""Locality-sensitive hash families. Each takes any projection."""

import math

import numpy as np
import torch
from torch import Tensor, nn

from alsh._base.checks import check_int, check_real
from alsh.graph.known import own_layer
from alsh.hashing.projections import make_projection

_PRIME = 2**31 - 1
_MOST_PERTURBED = 8


@own_layer
class HashFamily(nn.Module):
    """`tables` (L) codes for each vector, each joining `bits` (K) hashes into one of `buckets`."""

    multipliers: Tensor
    salts: Tensor

    def __init__(
        self,
        features: int,
        bits: int,
        tables: int,
        projection: str,
        seed: int,
        buckets: int,
        rows_per_hash: int = 1,
    ) -> None:
        super().__init__()
        check_int("tables", tables, 1)
        check_int("buckets", buckets, 2)
        self.bits, self.tables, self.buckets = bits, tables, buckets
        self.projection = make_projection(projection, features, tables * bits * rows_per_hash, seed)
        drawn = torch.from_numpy(
            np.random.default_rng([seed, 1]).integers(_PRIME, size=(tables, bits + 1))
        )
        self.register_buffer("multipliers", drawn[:, :-1].clone())
        self.register_buffer("salts", drawn[:, -1].clone())

    def forward(self, x: Tensor) -> Tensor:
        """(..., features) to codes (..., tables)."""
        return self.codes(self.projection(x))

    def codes(self, projected: Tensor) -> Tensor:
        return self.join(self.hashes(projected))

    def hashes(self, projected: Tensor) -> Tensor:
        """The single hashes, (..., tables, bits)."""
        raise NotImplementedError

    def runners_up(self, projected: Tensor) -> tuple[Tensor, Tensor]:
        """Each hash's second most likely value, and the distance to it."""
        raise NotImplementedError

    def join(self, hashes: Tensor) -> Tensor:
        """Each table's K values as one bucket. Different values share one by chance, 1 / buckets."""
        mixed = ((hashes % _PRIME) * self.multipliers % _PRIME).sum(-1) + self.salts
        return mixed % _PRIME % self.buckets

    def probe(self, projected: Tensor, probes: int) -> Tensor:
        """Multi-probe look-up: up to `probes` codes per table, likeliest first, (..., tables, n).

        The eight least certain hashes of a table are candidates for their runner-up value.
        """
        if probes == 1:
            return self.codes(projected).unsqueeze(-1)
        hashes = self.hashes(projected)
        others, distances = self.runners_up(projected)
        count = min(self.bits, probes - 1, _MOST_PERTURBED)
        distances, places = distances.topk(count, largest=False)
        steps = torch.arange(count, device=hashes.device)
        subsets = (torch.arange(2**count, device=hashes.device)[:, None] >> steps) & 1
        costs = distances.square() @ subsets.T.to(distances.dtype)
        best = costs.argsort(dim=-1, stable=True)[..., :probes]
        codes = []
        for choice in best.unbind(-1):
            changed = torch.zeros_like(hashes).scatter_(-1, places, subsets[choice]).bool()
            codes.append(self.join(torch.where(changed, others, hashes)))
        return torch.stack(codes, -1)

    def _by_table(self, projected: Tensor) -> Tensor:
        return projected.unflatten(-1, (self.tables, self.bits))


@own_layer
class SignHash(HashFamily):
    """Sign random projections, for angles (equations 3.3 and 3.4). Zero counts as positive."""

    def __init__(
        self, features: int, bits: int, tables: int, *, projection: str = "gaussian", seed: int = 0
    ) -> None:
        check_int("bits", bits, 1, 62)
        super().__init__(features, bits, tables, projection, seed, 2**bits)
        self.multipliers.copy_(2 ** torch.arange(bits))

    def codes(self, projected: Tensor) -> Tensor:
        if self.bits > 24:
            return super().codes(projected)
        # Several times faster than the integer form, and exact within float32's 24 bits.
        signs = (projected >= 0).float()
        with torch.autocast(signs.device.type, enabled=False):
            return (self._by_table(signs) @ self.multipliers[0].float()).long()

    def hashes(self, projected: Tensor) -> Tensor:
        return self._by_table(projected >= 0).long()

    def runners_up(self, projected: Tensor) -> tuple[Tensor, Tensor]:
        return 1 - self.hashes(projected), self._by_table(projected).abs()

    def join(self, hashes: Tensor) -> Tensor:
        return (hashes * self.multipliers).sum(-1)

    @staticmethod
    def collision_probability(angle: Tensor) -> Tensor:
        """Of one hash, for two vectors `angle` radians apart."""
        return 1 - angle / math.pi


@own_layer
class L2Hash(HashFamily):
    """The p-stable hash for Euclidean distance, floor((a.x + b) / width)."""

    offsets: Tensor

    def __init__(
        self,
        features: int,
        bits: int,
        tables: int,
        *,
        width: float,
        buckets: int = _PRIME,
        projection: str = "gaussian",
        seed: int = 0,
    ) -> None:
        check_int("bits", bits, 1)
        check_real("width", width, 0)
        super().__init__(features, bits, tables, projection, seed, buckets)
        self.width = width
        offsets = np.random.default_rng([seed, 2]).random((tables, bits))
        self.register_buffer("offsets", torch.from_numpy(offsets).float())

    def hashes(self, projected: Tensor) -> Tensor:
        return self._position(projected).floor().long()

    def runners_up(self, projected: Tensor) -> tuple[Tensor, Tensor]:
        inside = self._position(projected) % 1
        step = torch.where(inside < 0.5, -1, 1)
        return self.hashes(projected) + step, torch.minimum(inside, 1 - inside)

    def _position(self, projected: Tensor) -> Tensor:
        return self._by_table(projected) / self.width + self.offsets

    @staticmethod
    def collision_probability(distance: Tensor, width: float | Tensor) -> Tensor:
        """Of one hash. Differentiable, and 1 at distance 0."""
        ratio = (distance / width).clamp(min=1e-7)
        tail = math.sqrt(2 / math.pi) * ratio * torch.expm1(-0.5 / ratio**2)
        return torch.erf(1 / (math.sqrt(2) * ratio)) + tail


@own_layer
class CrossPolytopeHash(HashFamily):
    """For angles: the nearest of the 2 * `dimension` signed axes after projection."""

    def __init__(
        self,
        features: int,
        bits: int,
        tables: int,
        *,
        dimension: int,
        buckets: int = _PRIME,
        projection: str = "gaussian",
        seed: int = 0,
    ) -> None:
        check_int("bits", bits, 1)
        check_int("dimension", dimension, 1)
        super().__init__(features, bits, tables, projection, seed, buckets, dimension)
        self.dimension = dimension

    def hashes(self, projected: Tensor) -> Tensor:
        return self._vertices(projected).argmax(-1)

    def runners_up(self, projected: Tensor) -> tuple[Tensor, Tensor]:
        closeness, vertices = self._vertices(projected).topk(2)
        return vertices[..., 1], closeness[..., 0] - closeness[..., 1]

    def _vertices(self, projected: Tensor) -> Tensor:
        axes = projected.unflatten(-1, (self.tables, self.bits, self.dimension))
        return torch.cat([axes, -axes], -1)

    @staticmethod
    def collision_probability(angle: Tensor, dimension: int) -> Tensor:
        """Of one hash under a Gaussian projection, by quadrature, to about 1e-3."""
        # One coordinate pair (u, v) is largest on both sides, with equal signs; the other pairs,
        # independent of it, lie in the box [-u, u] x [-v, v].
        edges = torch.linspace(0, 6, 601, dtype=torch.float64)
        middles = (edges[1:] + edges[:-1]) / 2
        density = torch.exp(-(middles**2) / 2) / math.sqrt(2 * math.pi) * edges[1]
        results = []
        for theta in angle.cpu().double().flatten():
            centre, spread = middles[:, None] * theta.cos(), theta.sin().clamp(min=1e-9)
            same, opposite = (
                density[:, None] * torch.special.ndtr((edges - mean) / spread).diff()
                for mean in (centre, -centre)
            )
            cells = 2 * (same + opposite)
            below = cells.cumsum(0) - cells / 2
            box = below.cumsum(1) - below / 2 + cells / 4
            results.append(2 * dimension * (same * box ** (dimension - 1)).sum())
        return torch.stack(results).reshape(angle.shape).clamp(max=1).to(angle)
