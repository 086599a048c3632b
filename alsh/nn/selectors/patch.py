"""Hash tables that choose filters for each patch."""

from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from alsh._base.checks import check_int, check_real
from alsh.graph.known import own_layer
from alsh.nn.compact import Compact
from alsh.nn.geometry import output_size, pad
from alsh.nn.selectors.base import budget, top_filters
from alsh.nn.selectors.fitted import FittedSelector

_LARGEST_SCORE = 30_000  # of any partial sum, which the kernel holds in 16 bits
_FLOOR = 0.02  # of the mean importance; below it a pair might as well be zero
_PRIOR_PATCHES = 20.0


class PatchTables(NamedTuple):
    """The bucket edges and filter scores that decide for each patch.

    Scores are integers, so every back end and every order of adding gives the same sum.
    """

    edges: Tensor  # (tables, buckets - 1), rising
    scores: Tensor  # (tables, buckets, filters), int16, with the cut taken off
    shared: int

    @property
    def macs_per_key(self) -> int:
        return self.edges.shape[1] + self.scores.shape[2]

    def choose(self, keys: Tensor, height: int, width: int) -> Tensor:
        """Bool (N, filters, height, width), from keys of shape (N, tables, h, w)."""
        rows = keys.permute(0, 2, 3, 1).flatten(0, 2)
        sums = F.embedding_bag(
            _hits(rows, self.edges), self.scores.flatten(0, 1).float(), mode="sum"
        )
        chosen = (sums >= 0) | ~rows.isfinite().all(1, keepdim=True)  # so that NaN shows
        chosen = chosen.view(len(keys), *keys.shape[2:], self.scores.shape[2])
        for axis in (1, 2) if self.shared > 1 else ():
            chosen = chosen.repeat_interleave(self.shared, axis)
        return chosen[:, :height, :width].permute(0, 3, 1, 2)


@own_layer
class Patch(FittedSelector):
    """Computes the `keep` share of all pairs of patch and filter, among a `fixed` share of filters.

    A patch is projected on `tables` directions, and each is cut into 2^`bits` buckets. Every bucket
    holds a score for each filter, and a filter runs where its scores pass the layer's cut. One
    hash serves `shared` x `shared` neighbouring patches.
    """

    by_patch = True
    typical: Tensor
    planes: Tensor
    edges: Tensor
    table: Tensor

    def __init__(
        self,
        *,
        keep: float = 0.35,
        fixed: float = 1.0,
        tables: int = 32,
        bits: int = 3,
        shared: int = 1,
    ) -> None:
        super().__init__(keep=keep)
        check_real("fixed", fixed, 0, 1, "(]")
        check_int("tables", tables, 1, 256)
        check_int("bits", bits, 1, 6)
        check_int("shared", shared, 1, 8)
        self.fixed, self.tables, self.bits, self.shared = fixed, tables, bits, shared

    def attach(self, conv: nn.Conv2d, seed: int) -> None:
        super().attach(conv, seed)
        shape = (self.tables, 2**self.bits, conv.out_channels)
        self.register_buffer("typical", torch.zeros(conv.out_channels))
        self.register_buffer("planes", torch.zeros(self.tables, *conv.weight.shape[1:]))
        self.register_buffer("edges", torch.zeros(self.tables, 2**self.bits - 1))
        self.register_buffer("table", torch.zeros(shape, dtype=torch.int16))

    def forward(self, conv: nn.Conv2d, x: Compact) -> Tensor:
        if self.calibrating and not self.fitted:
            return super().forward(conv, x)
        self.require_fitted()
        return self.fixed_set()[None]

    def fixed_set(self) -> Tensor:
        return top_filters(self.typical, budget(self.fixed, len(self.typical)))

    def tables_for(self, filters: Tensor) -> PatchTables:
        return PatchTables(self.edges, self.table[:, :, filters], self.shared)

    def choose(self, conv: nn.Conv2d, x: Tensor) -> Tensor:
        """Bool (N, filters of the fixed set, H, W): the pairs that run."""
        stride = [step * self.shared for step in conv.stride]
        keys = F.conv2d(
            pad(conv, x.to(self.planes.dtype)), self.planes, None, stride, 0, conv.dilation
        )
        return self.tables_for(self.fixed_set()).choose(keys, *output_size(conv, *x.shape[2:]))

    def macs(self, conv: nn.Conv2d, x: Compact) -> int:
        rows, columns = (-(-side // self.shared) for side in output_size(conv, *x.data.shape[2:]))
        per_key = self.planes[0].numel() + self.tables_for(self.fixed_set()).macs_per_key
        return len(x.data) * rows * columns * self.tables * per_key

    def fit_tables(self, conv: nn.Conv2d, patches: Tensor, importance: Tensor) -> None:
        """From CPU rows: the hashed patch, channels last, and what each filter's output is worth."""
        filters = self.fixed_set().cpu()
        importance = importance[:, filters]
        weight = conv.weight.detach().cpu().float()[filters].permute(0, 2, 3, 1)
        planes = _principal_planes(weight.flatten(1), patches, importance, self.tables)
        self.planes.copy_(planes.view(-1, *weight.shape[1:]).permute(0, 3, 1, 2))
        keys = patches @ planes.T
        places = torch.arange(1, 2**self.bits) * len(keys) // 2**self.bits
        ordered = keys.sort(0).values
        # Off the keys themselves: blank patches all have the same one, and would lie on an edge.
        self.edges.copy_((ordered[places] + 1e-3 * (ordered[-1] - ordered[0]) / 2**self.bits).T)
        hits = _hits(keys, self.edges.cpu())
        scores = _fitted_scores(hits, importance, self.tables * 2**self.bits)
        sums = F.embedding_bag(hits, scores, mode="sum").flatten()
        cut = sums.kthvalue(len(sums) + 1 - budget(self.keep, len(sums))).values
        scores = scores.view(self.tables, 2**self.bits, -1) - cut / self.tables
        scale = _LARGEST_SCORE / scores.abs().amax(1).sum(0).max().clamp(min=1e-30)
        self.table.zero_()
        if self.keep < 1:
            self.table[:, :, filters] = (scores * scale).round().to(self.table)


def _hits(keys: Tensor, edges: Tensor) -> Tensor:
    """(rows, tables): each key's bucket, numbered through all tables."""
    tables, count = edges.shape
    first = torch.arange(tables, device=keys.device) * (count + 1)
    return (keys[:, :, None] > edges).sum(2) + first


def _principal_planes(weight: Tensor, patches: Tensor, importance: Tensor, count: int) -> Tensor:
    """The leading directions of the filters' weighted outputs, as filters themselves."""
    outputs = patches @ weight.T
    outputs -= outputs.mean(0)
    gains = (importance.mean(0) / outputs.square().mean(0).clamp(min=1e-30)).sqrt()
    gains = gains.clamp(max=1e15) / gains.max().clamp(1e-15, 1e15)
    outputs *= gains
    directions = torch.linalg.eigh((outputs.T @ outputs).double()).eigenvectors.flip(1)[:, :count]
    planes = (directions.T.float() * gains) @ weight
    return F.pad(planes, (0, 0, 0, count - len(planes)))


def _fitted_scores(hits: Tensor, importance: Tensor, buckets: int) -> Tensor:
    """(buckets, filters), by ridge regression of the log importance on the buckets hit."""
    target = (importance + _FLOOR * importance.mean() + 1e-30).log()
    mean = target.mean(0)
    design = importance.new_zeros(len(hits), buckets).scatter_(1, hits, 1)
    gram = (design.T @ design).double()
    gram.diagonal().add_(_PRIOR_PATCHES)
    scores = torch.linalg.solve(gram, (design.T @ (target - mean)).double()).float()
    return scores + mean / hits.shape[1]
