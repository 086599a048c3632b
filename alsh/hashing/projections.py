"""Random projections. Each stands in for a matrix of independent N(0, 1) entries.

So a row has about the norm sqrt(in_features), and |Px| / sqrt(out_features) estimates |x|.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional as F

from alsh._base.checks import check_choice, check_int
from alsh._base.prepared import PREPARED, prepared_for
from alsh.graph.known import own_layer
from alsh.hashing import blocks
from alsh.hashing.blocks import Diagonal, Generator, Hadamard, Shifted, gaussian, signs
from alsh.hashing.fused import RowMap, can_call_natively, fuse
from alsh.hashing.hadamard import padded_size


@own_layer
class Projection(nn.Module):
    """A linear map from (..., in_features) to (..., out_features)."""

    def __init__(self, in_features: int, out_features: int) -> None:
        super().__init__()
        self.in_features, self.out_features = in_features, out_features

    def forward(self, x: Tensor) -> Tensor:
        if x.dim() == 0 or x.shape[-1] != self.in_features or not x.is_floating_point():
            raise ValueError(
                f"expected floats of shape (..., {self.in_features}), not {x.dtype} {tuple(x.shape)}"
            )
        return self._project(x)

    def _project(self, x: Tensor) -> Tensor:
        raise NotImplementedError

    def matrix(self) -> Tensor:
        """The explicit (out_features, in_features) matrix."""
        like = next(t for t in self.state_dict().values() if t.is_floating_point())
        columns = torch.arange(self.in_features, device=like.device).split(256)
        return torch.cat(
            [self(F.one_hot(part, self.in_features).to(like.dtype)) for part in columns]
        ).T

    def explicit(self) -> "Dense":
        return Dense(self.matrix().contiguous())


@own_layer
class Dense(Projection):
    """An explicit Gaussian matrix."""

    weight: Tensor

    def __init__(self, weight: Tensor) -> None:
        super().__init__(weight.shape[1], weight.shape[0])
        self.register_buffer("weight", weight)

    def _project(self, x: Tensor) -> Tensor:
        return F.linear(x, self.weight.to(x.dtype))

    def matrix(self) -> Tensor:
        return self.weight


@own_layer
class Achlioptas(Projection):
    """Entries are +-sqrt(3) with probability 1/6 each. Only the places of those are stored."""

    places: Tensor  # in the concatenation of x and -x
    starts: Tensor
    scale: Tensor

    def __init__(self, rng: Generator, in_features: int, out_features: int) -> None:
        super().__init__(in_features, out_features)
        draws = rng.integers(6, size=(out_features, in_features), dtype=np.int8)
        rows, columns = np.nonzero(draws < 2)
        places = columns + in_features * draws[rows, columns].astype(np.int64)
        self.register_buffer("places", torch.from_numpy(places).int())
        self.register_buffer(
            "starts", torch.from_numpy(rows.searchsorted(np.arange(out_features))).int()
        )
        self.register_buffer("scale", torch.tensor(math.sqrt(3), dtype=torch.float32))

    def _project(self, x: Tensor) -> Tensor:
        return (
            blocks.sparse_product(torch.cat([x, -x], -1), self.places, self.starts, None)
            * self.scale
        )


@own_layer
class Structured(Projection):
    """Pads the input to n, runs it through stacked chains of blocks, and keeps the first outputs."""

    caches = PREPARED

    def __init__(
        self, in_features: int, out_features: int, n: int, copies: int, chain: list[nn.Module]
    ) -> None:
        super().__init__(in_features, out_features)
        self.n, self.copies, self.chain = n, copies, nn.ModuleList(chain)

    def _project(self, x: Tensor) -> Tensor:
        if can_call_natively(x) and (fused := self._fused()):
            rows = np.ascontiguousarray(x.numpy(force=True)).reshape(-1, self.in_features)
            out = np.empty((len(rows), self.out_features), np.float32)
            fused(rows, out, torch.get_num_threads())
            return torch.from_numpy(out.reshape(*x.shape[:-1], -1))
        y = (
            F.pad(x, (0, self.n - self.in_features)) if self.n > self.in_features else x
        ).unsqueeze(-2)
        if self.copies > 1:
            y = y.expand(*y.shape[:-2], self.copies, self.n)
        for block in self.chain:
            y = block.forward(y)  # a module call's hooks would cost as much as a small transform
        return y.flatten(-2)[..., : self.out_features].to(x.dtype)

    def _fused(self) -> RowMap | None:
        chain: Any = self._modules["chain"]
        links = chain._modules.values()
        tensors = [x for block in links for x in block._buffers.values()]
        learns = any(block._parameters or block._modules for block in links)
        if learns or any(x.requires_grad for x in tensors):
            return None
        make = partial(fuse, chain, self.n, self.in_features, self.out_features)
        return prepared_for(self).get(tensors, make)


Chain = Callable[[Generator, int, int], list[nn.Module]]


def _hd(rng: Generator, copies: int, n: int, scale: float = 1.0) -> list[nn.Module]:
    return [Diagonal(signs(rng, copies, n) * scale), Hadamard()]


def _hd3(rng: Generator, copies: int, n: int) -> list[nn.Module]:
    return _hd(rng, copies, n) + _hd(rng, copies, n) + _hd(rng, copies, n, math.sqrt(n))


def _hdg(rng: Generator, copies: int, n: int) -> list[nn.Module]:
    first = _hd(rng, copies, n) + _hd(rng, copies, n)
    return [*first, Diagonal(gaussian(rng, copies, n) * math.sqrt(n)), Hadamard()]


def _fastfood(rng: Generator, copies: int, n: int) -> list[nn.Module]:
    g = gaussian(rng, copies, n)
    lengths = torch.from_numpy(rng.chisquare(n, (copies, n))).float().sqrt()  # of Gaussian rows
    scale = lengths * math.sqrt(n) / g.norm(dim=1, keepdim=True)
    return [
        *_hd(rng, copies, n),
        blocks.Permutation(rng, copies, n),
        Diagonal(g),
        Hadamard(),
        Diagonal(scale),
    ]


def _kronecker(rng: Generator, copies: int, n: int) -> list[nn.Module]:
    # HD first: a product of few rotations alone leaves some inputs on few coordinates.
    return [*_hd(rng, copies, n, math.sqrt(n)), blocks.Kronecker(rng, copies, n)]


def _kac(rng: Generator, copies: int, n: int) -> list[nn.Module]:
    return [Diagonal(signs(rng, copies, n) * math.sqrt(n)), blocks.KacWalk(rng, copies, n)]


def _short(kind: str, rng: Generator, copies: int, n: int) -> list[nn.Module]:
    return [Diagonal(signs(rng, copies, n)), Shifted(rng, copies, n, kind)]


def _extended(kind: str, rng: Generator, copies: int, n: int) -> list[nn.Module]:
    return _hd(rng, copies, n) + _short(kind, rng, copies, n)


def _after_kac(kind: str, rng: Generator, copies: int, n: int) -> list[nn.Module]:
    return [blocks.KacWalk(rng, copies, n), *_short(kind, rng, copies, n)]


def _stacked(
    chain: Chain, power_of_two: bool, rng: Generator, inputs: int, outputs: int
) -> Projection:
    n = padded_size(inputs) if power_of_two else inputs
    copies = -(-outputs // n)
    return Structured(inputs, outputs, n, copies, chain(rng, copies, n))


def _fjlt(rng: Generator, inputs: int, outputs: int) -> Projection:
    n = padded_size(inputs)
    return Structured(
        inputs, outputs, n, 1, [*_hd(rng, 1, n), blocks.SparseGaussian(rng, outputs, n)]
    )


_SHIFTED = ("circulant", "skew-circulant", "toeplitz", "hankel")
_MAKERS: dict[str, Callable[[Generator, int, int], Projection]] = {
    "gaussian": lambda rng, inputs, outputs: Dense(gaussian(rng, outputs, inputs)),
    "rademacher": lambda rng, inputs, outputs: Dense(signs(rng, outputs, inputs)),
    "achlioptas": Achlioptas,
    "fjlt": _fjlt,
    "kronecker": partial(_stacked, _kronecker, True),
    "kac": partial(_stacked, _kac, False),
    "fastfood": partial(_stacked, _fastfood, True),
    "hd3hd2hd1": partial(_stacked, _hd3, True),
    "hdghd2hd1": partial(_stacked, _hdg, True),
    **{kind: partial(_stacked, partial(_short, kind), False) for kind in _SHIFTED},
    **{f"{kind}-d2hd1": partial(_stacked, partial(_extended, kind), True) for kind in _SHIFTED},
    **{f"{kind}-kac": partial(_stacked, partial(_after_kac, kind), False) for kind in _SHIFTED},
}
PROJECTIONS = tuple(_MAKERS)


def make_projection(name: str, in_features: int, out_features: int, seed: int = 0) -> Projection:
    """One of `PROJECTIONS`. The seed alone decides it; no global generator is touched."""
    check_choice("projection", name, PROJECTIONS)
    check_int("in_features", in_features, 1)
    check_int("out_features", out_features, 1)
    check_int("seed", seed, 0)
    return _MAKERS[name](np.random.default_rng(seed), in_features, out_features)
