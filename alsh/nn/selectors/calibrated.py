"""Per-image selection from hash tables fitted to measured filter responses."""

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from alsh._base.checks import check_int, check_real
from alsh.graph.known import own_layer
from alsh.hashing.families import L2Hash
from alsh.nn.compact import Compact
from alsh.nn.selectors.base import budget, top_filters
from alsh.nn.selectors.fitted import FittedSelector

_SPAN = 6.0  # a table's buckets cover this many standard deviations
_PRIOR_IMAGES = 20.0  # a bucket needs about this many images to move from the linear estimate


@own_layer
class Calibrated(FittedSelector):
    """Hashes each image's channel means on a `grid` x `grid` raster, and looks up filter scores.

    Each of `tables` tables cuts one learned direction into 2**`bits` buckets, and each bucket holds
    a score for every filter. A `core` share of the budget always goes to the same filters, those
    with the largest typical response. Exactly `keep` of the filters run.
    """

    per_image = True
    has_features = True
    table: Tensor  # (tables, buckets, filters)
    is_core: Tensor

    def __init__(
        self,
        *,
        keep: float = 0.5,
        core: float = 0.0,
        tables: int = 16,
        bits: int = 4,
        grid: int = 2,
    ) -> None:
        super().__init__(keep=keep)
        check_real("core", core, 0, 1, "[]")
        check_int("tables", tables, 1, 64)
        check_int("bits", bits, 1, 6)
        check_int("grid", grid, 1, 8)
        self.core, self.tables, self.bits, self.grid = core, tables, bits, grid

    @property
    def chooses_by_input(self) -> bool:
        return self.core < 1

    def attach(self, conv: nn.Conv2d, seed: int) -> None:
        super().attach(conv, seed)
        self.hash = L2Hash(conv.in_channels * self.grid**2, 1, self.tables, width=1.0, seed=seed)
        self.register_buffer("table", torch.zeros(self.tables, 2**self.bits, conv.out_channels))
        self.register_buffer("is_core", torch.zeros(conv.out_channels, dtype=torch.bool))

    def features(self, x: Compact) -> Tensor:
        pool = means_by_products if x.data.is_mps else F.adaptive_avg_pool2d
        return x.with_data(pool(x.data, self.grid)).expand().flatten(1)

    def buckets(self, features: Tensor) -> Tensor:
        """(N, tables). The outermost buckets take everything beyond them."""
        planes = self.hash.projection.matrix()
        dtype = torch.promote_types(planes.dtype, torch.float32)
        projected = (features.to(planes.device, dtype) @ planes.T.to(dtype)).nan_to_num(0)
        return self.hash.hashes(projected.clamp(-1e9, 1e9))[..., 0].clamp(0, 2**self.bits - 1)

    def scores(self, conv: nn.Conv2d, x: Compact) -> Tensor:
        if self.core == 1:
            return self.is_core[None].float()
        buckets = self.buckets(self.features(x))
        rows = self.table[torch.arange(self.tables, device=buckets.device), buckets]
        return rows.float().sum(1).masked_fill(self.is_core, torch.inf)

    def fit(self, features: Tensor, responses: Tensor) -> None:
        centre, mean = features.mean(0), responses.mean(0)
        planes, loadings = _predictive_directions(features - centre, responses - mean, self.tables)
        count = 2**self.bits
        spread = ((features - centre) @ planes.T).square().mean(0).sqrt()
        # A direction with no spread but rounding noise puts every image in the middle bucket.
        width = torch.where(spread > 1e-6 * responses.abs().max(), spread * _SPAN / count, 0)
        planes = planes * torch.where(width > 0, 1 / width, 0)[:, None]
        self.hash.projection.matrix().copy_(planes)
        self.hash.offsets.copy_((count / 2 - planes @ centre)[:, None])

        middles = (torch.arange(count) + 0.5 - count / 2) * width[:, None]
        table = (middles[:, :, None] * loadings[:, None] + mean / self.tables).flatten(0, 1)
        hits = F.one_hot(self.buckets(features).cpu(), count).flatten(1).double()
        gram = hits.T @ hits + _PRIOR_IMAGES * torch.eye(len(table), dtype=hits.dtype)
        table += torch.linalg.solve(gram, hits.T @ (responses - hits @ table))
        self.table.copy_(table.view_as(self.table))

        core = round(self.core * budget(self.keep, len(mean)))
        self.is_core.zero_()[top_filters(responses.square().mean(0), core)] = True

    def macs(self, conv: nn.Conv2d, x: Compact) -> int:
        per_table = conv.in_channels * self.grid**2 + conv.out_channels
        return 0 if self.core == 1 else x.data.numel() + len(x.data) * self.tables * per_table


def means_by_products(x: Tensor, grid: int) -> Tensor:
    """Adaptive average pooling, which MPS has only for sizes that the grid divides."""
    rows, columns = (
        F.adaptive_avg_pool1d(torch.eye(size, dtype=torch.float32, device="cpu"), grid).to(x)
        for size in x.shape[2:]
    )
    return rows.T @ x @ columns


def _predictive_directions(x: Tensor, y: Tensor, rank: int) -> tuple[Tensor, Tensor]:
    """Reduced-rank ridge regression on centred data: y is about (x @ planes.T) @ loadings."""
    weights = _ridge(x, y)
    predicted = x @ weights
    loadings = torch.linalg.eigh(predicted.T @ predicted).eigenvectors.T.flip(0)[:rank]
    loadings = F.pad(loadings, (0, 0, 0, rank - len(loadings)))
    return loadings @ weights.T, loadings


def _ridge(x: Tensor, y: Tensor) -> Tensor:
    """The penalty is chosen by generalised cross-validation, so a few images do not overfit."""
    wide = x.shape[1] > len(x)
    energy, vectors = torch.linalg.eigh(x @ x.T if wide else x.T @ x)
    significant = energy > 1e-10 * energy.max()
    energy, vectors = energy[significant], vectors[:, significant]
    left, right = (
        (vectors, x.T @ vectors / energy.sqrt()) if wide else (x @ vectors / energy.sqrt(), vectors)
    )
    along = left.T @ y
    penalties = energy.sum() / x.shape[1] * torch.logspace(-3, 3, 13, dtype=x.dtype)[:, None]
    shrink = energy / (energy + penalties)
    error = y.square().sum() - (shrink * (2 - shrink)) @ along.square().sum(1)
    best = shrink[(error / (len(x) - 1 - shrink.sum(1)).clamp(min=1e-9) ** 2).argmin()]
    return right @ ((best / energy.sqrt())[:, None] * along)
