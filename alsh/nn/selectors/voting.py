"""Selectors in which hashed patches vote for buckets of hashed filters."""

from collections.abc import Iterator

import torch
from torch import Tensor, nn

from alsh._base.checks import check_choice, check_flag, check_int, check_real
from alsh.graph.known import own_layer
from alsh.hashing.mips import TRANSFORMS
from alsh.hashing.projections import PROJECTIONS
from alsh.nn.compact import Compact
from alsh.nn.geometry import PatchSample, convolve, output_size
from alsh.nn.selectors.base import Selector, budget

_PATCHES_PER_CHUNK = 2**16

# Projections of patches (..., tables * bits), and the patches' norms (..., 1) where needed.
Projected = tuple[Tensor, Tensor | None]


@own_layer
class VotingSelector(Selector):
    """The base of the selectors that count patches' votes.

    The tables of Algorithm 3. `filter_codes[t, m]` is the bucket of filter m in table t.
    """

    filter_codes: Tensor
    norm_bounds: Tensor
    by_norm: Tensor
    # The printed method. Only `Thesis` departs from it; older pickles lack both attributes.
    scale_filters = True
    neighbour_bits = False

    def __init__(
        self, bits: int, tables: int, family: str, projection: str, multiprobe: int
    ) -> None:
        super().__init__()
        check_int("bits", bits, 1, 16)
        check_int("tables", tables, 1, 1024)
        check_choice("family", family, TRANSFORMS)
        check_choice("projection", projection, PROJECTIONS)
        check_int("multiprobe", multiprobe, 1, min(2**bits, 256))
        self.bits, self.tables, self.multiprobe = bits, tables, multiprobe
        self.family, self.projection = family, projection

    def attach(self, conv: nn.Conv2d, seed: int) -> None:
        filters, features = conv.weight.flatten(1).shape
        self.hash = TRANSFORMS[self.family].family(
            features, self.bits, self.tables, self.projection, seed
        )
        # As filters of a convolution, a few explicit rows beat any fast transform of each patch.
        self.hash.projection = self.hash.projection.explicit()
        self.register_buffer("filter_codes", torch.zeros(self.tables, filters, dtype=torch.long))
        self.register_buffer("norm_bounds", torch.ones(filters))
        self.register_buffer("by_norm", torch.arange(filters))

    def update(self, conv: nn.Conv2d, filters: Tensor | None = None) -> None:
        transform, planes = TRANSFORMS[self.family], self._hyperplanes()
        rows = conv.weight.flatten(1).to(planes.dtype)
        chosen = slice(None) if filters is None else filters
        if filters is None:  # a new scale would move every filter, so a partial update keeps it
            norms = rows.norm(dim=1)
            self.norm_bounds.copy_(transform.bounds(norms))
            self.by_norm.copy_(norms.argsort(descending=True, stable=True))
        stored = transform.stored(rows[chosen], self.norm_bounds[chosen].to(planes.dtype))
        if not self.scale_filters:
            stored[:, : -transform.appended] = rows[chosen]
        self.filter_codes[:, chosen] = self.hash.codes(stored @ planes.T).T

    def forward(self, conv: nn.Conv2d, x: Compact) -> Tensor:
        return self.choose(self.count_votes(conv, x))

    def choose(self, counts: Tensor) -> Tensor:
        raise NotImplementedError

    def hash_filters(self, conv: nn.Conv2d) -> Tensor:
        """The hyperplanes without their appended coordinates, shaped as filters of `conv`."""
        planes = self._hyperplanes()[:, : -TRANSFORMS[self.family].appended]
        return planes.unflatten(1, conv.weight.shape[1:])

    def count_votes(self, conv: nn.Conv2d, x: Compact) -> Tensor:
        """Patches per bucket, (tables, buckets)."""
        planes, transform = self._hyperplanes(), TRANSFORMS[self.family]
        filters = self.hash_filters(conv)
        offsets = torch.arange(self.tables, device=planes.device)[:, None] * self.hash.buckets
        counts = offsets.new_zeros(self.tables * self.hash.buckets)
        # Q appends zeros for the sign families, where scale is irrelevant: nothing to add.
        affine = transform.query_constant != 0
        for projected, norms in self._project(conv, x.data, x.select_from(filters), affine):
            if norms is not None:
                tail = planes[:, -transform.appended :].sum(1) * transform.query_constant
                projected = projected / norms.clamp(min=1e-12) + tail
            if self.neighbour_bits:
                projected = self._regroup_by_neighbours(projected)
            codes = self.hash.probe(projected, self.multiprobe) + offsets
            counts += torch.bincount(codes.flatten(), minlength=len(counts))
        return counts.view(self.tables, -1)

    def macs(self, conv: nn.Conv2d, x: Compact) -> int:
        rows = self.tables * self.bits + (TRANSFORMS[self.family].query_constant != 0)
        features = x.data.shape[1] * conv.kernel_size[0] * conv.kernel_size[1]
        return self._patches(conv, x.data) * features * rows + self.filter_codes.numel()

    def _regroup_by_neighbours(self, projected: Tensor) -> Tensor:
        """Cut each image's projections for a table, in (bit, row, column) order, into codes."""
        by_table = projected.permute(0, 3, 1, 2).reshape(len(projected), self.tables, -1, self.bits)
        return by_table.transpose(1, 2).flatten(2)

    def _patches(self, conv: nn.Conv2d, x: Tensor) -> int:
        rows, columns = output_size(conv, *x.shape[2:])
        return len(x) * rows * columns

    def _project(
        self, conv: nn.Conv2d, x: Tensor, filters: Tensor, with_norms: bool
    ) -> Iterator[Projected]:
        raise NotImplementedError

    def _hyperplanes(self) -> Tensor:
        planes = self.hash.projection.matrix()
        return planes.to(torch.promote_types(planes.dtype, torch.float32))


@own_layer
class Thesis(VotingSelector):
    """As published: all patches of the batch vote, and each table's top `probes` buckets run.

    `bits` is K and `tables` is L. The number of filters varies, and may be zero.

    Two settings give the rules of the author's public code. With `scale_filters=False`, P appends
    the functions of the scaled norm to the unscaled filter. With `neighbour_bits=True`, a code's
    bits come from consecutive pixels under one hyperplane, not from K hyperplanes at one pixel.
    """

    def __init__(
        self,
        *,
        bits: int = 5,
        tables: int = 3,
        probes: int = 5,
        family: str = "sign-alsh",
        projection: str = "gaussian",
        multiprobe: int = 1,
        scale_filters: bool = True,
        neighbour_bits: bool = False,
    ) -> None:
        super().__init__(bits, tables, family, projection, multiprobe)
        check_int("probes", probes, 1)
        check_flag("scale_filters", scale_filters)
        check_flag("neighbour_bits", neighbour_bits)
        self.probes, self.scale_filters, self.neighbour_bits = probes, scale_filters, neighbour_bits

    def choose(self, counts: Tensor) -> Tensor:
        best = counts.argsort(dim=1, descending=True, stable=True)[:, : self.probes]
        probed = torch.zeros_like(counts).scatter_(1, best, 1) * counts > 0
        return probed.gather(1, self.filter_codes).any(0).nonzero().T

    def _project(
        self, conv: nn.Conv2d, x: Tensor, filters: Tensor, with_norms: bool
    ) -> Iterator[Projected]:
        for chunk in x.split(max(1, _PATCHES_PER_CHUNK // self._patches(conv, x[:1]))):
            images, norms = chunk.to(filters.dtype), None
            if with_norms:
                squares = convolve(conv, images.square(), torch.ones_like(filters[:1]))
                norms = squares.clamp(min=0).sqrt().permute(0, 2, 3, 1)
            yield convolve(conv, images, filters).permute(0, 2, 3, 1), norms


@own_layer
class Vote(VotingSelector):
    """`samples` patches of the batch vote, and the `keep` share with most votes runs.

    Ties go to the filter with the larger norm.
    """

    caches = ("_sample",)

    def __init__(
        self,
        *,
        keep: float = 0.5,
        samples: int = 64,
        bits: int = 5,
        tables: int = 3,
        family: str = "sign-alsh",
        projection: str = "gaussian",
        multiprobe: int = 1,
    ) -> None:
        super().__init__(bits, tables, family, projection, multiprobe)
        check_real("keep", keep, 0, 1, "(]")
        check_int("samples", samples, 1)
        self.keep, self.samples = keep, samples
        self._sample: PatchSample | None = None

    def attach(self, conv: nn.Conv2d, seed: int) -> None:
        super().attach(conv, seed)
        self._sample = None

    def choose(self, counts: Tensor) -> Tensor:
        votes = counts.gather(1, self.filter_codes).sum(0)
        if self.family == "norm-ranging":  # a collision promises more in a range of larger norms
            votes = votes * self.norm_bounds.float()
        order = votes[self.by_norm].argsort(descending=True, stable=True)
        return self.by_norm[order[: budget(self.keep, len(votes))]].sort().values[None]

    def _patches(self, conv: nn.Conv2d, x: Tensor) -> int:
        return min(self.samples, super()._patches(conv, x))

    def _project(
        self, conv: nn.Conv2d, x: Tensor, filters: Tensor, with_norms: bool
    ) -> Iterator[Projected]:
        sample = self._sample  # read once: another thread may put its own in place
        if sample is None or not sample.fits(conv, x):
            self._sample = sample = PatchSample(conv, x, self.samples)
        patches = sample.take(x).to(filters.dtype)
        norms = patches.norm(dim=1, keepdim=True) if with_norms else None
        yield (filters.permute(0, 2, 3, 1).flatten(1) @ patches.T).T, norms
