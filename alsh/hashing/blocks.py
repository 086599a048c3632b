"""The square blocks that structured projections are composed from.

A block holds `copies` independent n x n matrices and acts on input of shape (..., copies, n).
"""

import math

import numpy as np
import torch
from torch import Tensor, nn

from alsh.graph.known import own_layer
from alsh.hashing.hadamard import fwht

Generator = np.random.Generator


def gaussian(rng: Generator, *shape: int) -> Tensor:
    return torch.from_numpy(rng.standard_normal(shape)).float()


def signs(rng: Generator, *shape: int) -> Tensor:
    return torch.from_numpy(rng.integers(2, size=shape) * 2 - 1).float()


@own_layer
class Diagonal(nn.Module):
    """Multiplies each coordinate by a random number of its own."""

    values: Tensor

    def __init__(self, values: Tensor) -> None:
        super().__init__()
        self.register_buffer("values", values)

    def forward(self, x: Tensor) -> Tensor:
        return x * self.values


@own_layer
class Hadamard(nn.Module):
    """The orthogonal Walsh-Hadamard transform."""

    def forward(self, x: Tensor) -> Tensor:
        return fwht(x)


@own_layer
class Permutation(nn.Module):
    """Puts the coordinates in a random order."""

    order: Tensor

    def __init__(self, rng: Generator, copies: int, n: int) -> None:
        super().__init__()
        self.register_buffer("order", torch.from_numpy(rng.random((copies, n)).argsort()))

    def forward(self, x: Tensor) -> Tensor:
        return x.gather(-1, self.order.expand_as(x))


@own_layer
class Shifted(nn.Module):
    """Gaussian matrices whose rows are shifts of one vector v, applied by FFT. Entry (i, j) is

    circulant: v[(j - i) mod n]     skew-circulant: the same, negated below the diagonal
    toeplitz:  v[n - 1 + j - i]     hankel: v[i + j]
    """

    values: Tensor

    def __init__(self, rng: Generator, copies: int, n: int, kind: str) -> None:
        super().__init__()
        self.kind = kind
        length = 2 * n - 1 if kind in ("toeplitz", "hankel") else n
        self.register_buffer("values", gaussian(rng, copies, length))

    def forward(self, x: Tensor) -> Tensor:
        n, precise = x.shape[-1], torch.promote_types(x.dtype, torch.float32)
        if x.numel() == 0:
            return x
        length = n if self.kind == "circulant" else 2 * n
        values = self.values.to(precise)
        if self.kind == "skew-circulant":
            values = torch.cat([values, -values], -1)
        # Each is a circular correlation, sum over j of v[s + j] x[j], read at its own shifts s.
        spectrum = torch.fft.rfft(values, length) * torch.fft.rfft(x.to(precise), length).conj()
        shifts = torch.fft.irfft(spectrum, length).to(x.dtype)
        if self.kind == "hankel":
            return shifts[..., :n]
        if self.kind == "toeplitz":
            return shifts[..., :n].flip(-1)
        return torch.cat([shifts[..., :1], shifts[..., length - n + 1 :].flip(-1)], -1)


@own_layer
class Kronecker(nn.Module):
    """R1 x R2 x ... of random 2 x 2 rotations."""

    angles: Tensor

    def __init__(self, rng: Generator, copies: int, n: int) -> None:
        super().__init__()
        angles = rng.uniform(0, 2 * math.pi, (n.bit_length() - 1, copies, 1))
        self.register_buffer("angles", torch.from_numpy(angles).float())

    def forward(self, x: Tensor) -> Tensor:
        for cos, sin in zip(self.angles.cos(), self.angles.sin(), strict=True):
            a, b = x.chunk(2, -1)
            x = torch.stack([cos * a - sin * b, sin * a + cos * b], -1).flatten(-2)
        return x


@own_layer
class KacWalk(nn.Module):
    """At least n ln n rotations of random coordinate pairs by random angles.

    Pairs are drawn in rounds of n / 2 disjoint ones, which commute and so are applied at once.
    """

    order: Tensor
    angles: Tensor

    def __init__(self, rng: Generator, copies: int, n: int) -> None:
        super().__init__()
        rounds = math.ceil(n * math.log(n) / (n // 2)) if n > 1 else 0
        self.register_buffer("order", torch.from_numpy(rng.random((rounds, copies, n)).argsort()))
        angles = rng.uniform(0, 2 * math.pi, (rounds, copies, n // 2))
        self.register_buffer("angles", torch.from_numpy(angles).float())

    def forward(self, x: Tensor) -> Tensor:
        half = x.shape[-1] // 2
        for order, cos, sin in zip(self.order, self.angles.cos(), self.angles.sin(), strict=True):
            index = order.expand_as(x)
            a, b, odd = x.gather(-1, index).split([half, half, x.shape[-1] % 2], -1)
            x = x.scatter(-1, index, torch.cat([cos * a - sin * b, sin * a + cos * b, odd], -1))
        return x


@own_layer
class SparseGaussian(nn.Module):
    """FJLT's P: about log(n)^2 Gaussian entries in random places of each of `rows` rows."""

    columns: Tensor
    values: Tensor

    def __init__(self, rng: Generator, rows: int, n: int) -> None:
        super().__init__()
        count = min(n, max(1, math.ceil(math.log(n) ** 2)))
        self.register_buffer("columns", torch.from_numpy(rng.integers(n, size=(rows, count))))
        self.register_buffer("values", gaussian(rng, rows, count) * math.sqrt(n / count))

    def forward(self, x: Tensor) -> Tensor:
        return sparse_product(x, self.columns, None, self.values.to(x.dtype))


def sparse_product(
    x: Tensor, columns: Tensor, starts: Tensor | None, values: Tensor | None
) -> Tensor:
    """With a matrix given by its entries' columns, row by row, and their values if not all 1."""
    shape = (*x.shape[:-1], len(columns if starts is None else starts))
    if x.numel() == 0:
        return x.new_zeros(shape)
    table = x.reshape(-1, x.shape[-1]).T.clone(memory_format=torch.contiguous_format)
    sums = nn.functional.embedding_bag(
        columns, table, starts, mode="sum", per_sample_weights=values
    )
    return sums.T.reshape(shape)
