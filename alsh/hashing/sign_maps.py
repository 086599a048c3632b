"""Fits the asymmetric maps P and Q to the data, and makes each stored row's sign code.

The signs and their one scale are RaBitQ's (Gao and Long 2024). The maps before them are ours.
"""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional as F

from alsh.hashing.blocks import gaussian

LEADING = 8  # dimensions that are kept as numbers, in bfloat16
_SAMPLED_ROWS = 16384
_SHRINKAGE = 0.3  # how much of a typical variance every direction of the queries is given


@dataclass(frozen=True)
class SignMaps:
    """Two (features, bits + LEADING) matrices that keep inner products: (w P) . (q Q) = w . q.

    That is exact unless there are fewer columns than features.
    """

    for_rows: Tensor
    for_queries: Tensor

    @classmethod
    def from_query_map(cls, for_queries: Tensor) -> "SignMaps":
        return cls(torch.linalg.pinv(for_queries.double()).T.float(), for_queries)

    def encode(self, rows: Tensor, offsets: Tensor) -> Tensor:
        """A record of bytes for each row: its signs, leading values, scale and offset."""
        mapped = rows @ self.for_rows
        turned, leading = mapped[:, :-LEADING], mapped[:, -LEADING:].bfloat16()
        scales = torch.linalg.vector_norm(turned, dim=1) ** 2 / turned.abs().sum(1).clamp(min=1e-30)
        ones = (turned >= 0).float()
        codes = ones.unflatten(1, (-1, 8)) @ 2.0 ** torch.arange(8).to(ones)
        numbers = torch.stack([scales, offsets], 1).view(torch.uint8)
        return torch.cat([codes.byte(), leading.contiguous().view(torch.uint8), numbers], 1)


def whole_bits(bits: int) -> int:
    """The scan takes 16 bits at a time."""
    return max(16, -(-bits // 16) * 16)


def sample_of(rows: Tensor, most: int = _SAMPLED_ROWS) -> Tensor:
    """Drawn with a fixed seed: a regular stride could fall in step with the data."""
    if len(rows) <= most:
        return rows
    chosen = np.sort(np.random.default_rng(0).choice(len(rows), most, replace=False))
    return rows[torch.from_numpy(chosen).to(rows.device)]


def fit_maps(rows: Tensor, queries: Tensor | None, bits: int, seed: int) -> SignMaps:
    """For centred samples of both. Without `queries`, they are taken to be like the rows."""
    features = rows.shape[1]
    of_rows = _covariance(rows)
    of_queries = of_rows.clone() if queries is None else _covariance(queries)
    shrinkage = max(_SHRINKAGE, features / 2 / len(rows if queries is None else queries))
    of_queries.diagonal().add_(shrinkage * _typical(of_queries.diagonal()))

    # With the queries whitened, the rows' principal axes are the products' own.
    root = torch.linalg.cholesky(of_queries)
    energy, axes = torch.linalg.eigh(root.T @ of_rows @ root)
    energy, axes = energy.flip(0)[: LEADING + bits], axes.flip(1)[:, : LEADING + bits]
    balance = energy.clamp(min=0.01 * _typical(energy)) ** 0.25  # both sides get one spectrum
    for_rows = root @ axes / balance
    for_queries = torch.linalg.solve_triangular(root.T, axes, upper=True) * balance

    # A rotation spreads the other dimensions evenly, so that one scale suits all their signs.
    rotation = torch.linalg.qr(gaussian(np.random.default_rng([seed, 5]), bits, bits).double())[0]

    def finished(matrix: Tensor) -> Tensor:
        matrix = F.pad(matrix, (0, LEADING + bits - matrix.shape[1]))
        return torch.cat([matrix[:, LEADING:] @ rotation, matrix[:, :LEADING]], 1)

    return SignMaps(
        finished(for_rows).to(rows.device, torch.float32),
        finished(for_queries).bfloat16().to(rows.device, torch.float32),
    )


def _covariance(centred: Tensor) -> Tensor:
    size = float(centred.abs().max()) or 1.0  # or squares could leave float32's range
    scaled = centred / size
    return (scaled.T @ scaled).cpu().double() * size**2 / len(centred)


def _typical(variances: Tensor) -> float:
    """The median, but above zero where most features are constant."""
    return max(float(variances.median()), 1e-3 * float(variances.mean())) or 1.0
