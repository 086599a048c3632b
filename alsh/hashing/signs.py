"""Sign codes in the scan's layout, and the search through them, natively or in PyTorch."""

from collections.abc import Callable
from dataclasses import dataclass, fields
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor
from torch.nn import functional as F

from alsh._base import extension
from alsh.hashing.sign_maps import LEADING, sample_of

BLOCK = 64  # rows; csrc/hashing/sign_search.hpp describes a block
_TAIL = 2 * LEADING + 8  # a record's bytes after its signs
_QUERIES_AT_ONCE, _SAMPLED_ROWS = 64, 64
_MASKING_BIAS = 1e4


class Found(NamedTuple):
    """The best rows for each query, best first. Where there are too few, -1 and NaN."""

    rows: Tensor
    scores: Tensor
    compared: Tensor  # how many candidates each query had


def for_metric(vectors: Tensor, metric: str) -> Tensor:
    """Cosines are inner products of unit vectors."""
    return F.normalize(vectors, eps=1e-30) if metric == "cosine" else vectors


def empty_blocks(count: int, bits: int, device: torch.device) -> Tensor:
    blocks = torch.zeros(count, (bits // 8 + _TAIL) * BLOCK, dtype=torch.uint8, device=device)
    blocks.view(torch.float32)[:, -BLOCK:] = -torch.inf
    return blocks


def offsets_of(blocks: Tensor) -> Tensor:
    """For each slot. It is minus infinity for an empty one."""
    return blocks.view(torch.float32)[:, -BLOCK:].flatten()


def empty_slots_from(blocks: Tensor, slot: int) -> None:
    """For a slot in the last block."""
    blocks.view(torch.float32)[-1, -BLOCK:][slot - BLOCK * (len(blocks) - 1) :] = -torch.inf


def put_records(blocks: Tensor, slots: Tensor, records: Tensor) -> None:
    signs, words = _by_slot(blocks)
    block, row = slots // BLOCK, slots % BLOCK
    signs[block, row // 16, row % 16] = records[:, :-_TAIL]
    words[block, row] = records[:, -_TAIL:].flatten().clone().view(torch.int32).view(-1, _TAIL // 4)


def _by_slot(blocks: Tensor) -> tuple[Tensor, Tensor]:
    """Views of the signs, (blocks, 4, 16, bytes), and of the other words, (blocks, 64, 6)."""
    signs, words = blocks[:, : -_TAIL * BLOCK], blocks[:, -_TAIL * BLOCK :].view(torch.int32)
    return signs.unflatten(1, (-1, 16, 4)).permute(0, 3, 2, 1), words.unflatten(1, (-1, BLOCK)).mT


def pack_query_map(matrix: Tensor) -> Tensor:
    """Pairs of features as one int32, with both sides padded for the kernel."""
    padded = F.pad(matrix, (0, LEADING, 0, -len(matrix) % 4)).bfloat16()
    return padded.unflatten(0, (-1, 2)).mT.contiguous().view(torch.int32)[..., 0]


def unpack_query_map(packed: Tensor, features: int) -> Tensor:
    pairs = packed[..., None].view(torch.bfloat16)
    return pairs.mT.flatten(0, 1)[:features, :-LEADING].float()


@dataclass(frozen=True, eq=False)
class SignCodes:
    """Encoded rows in buckets. With y = query - anchor, a row's score is estimated as

    y . its bucket's centroid + its offset + (y Q) . (its scale * its signs, its leading values).

    A query scans the buckets with the largest y . centroid + centroid_bias.
    """

    blocks: Tensor
    query_map: Tensor  # packed
    anchor: Tensor
    centroids: Tensor
    centroid_bias: Tensor
    sizes: Tensor  # each bucket starts a new block
    members: Tensor | None  # each slot's row, or -1; with None, slots are rows
    rows: Tensor  # for the candidates' exact scores
    bias: Tensor | None = None
    metric: str = "inner_product"

    def __getstate__(self) -> dict[str, Any]:
        return {field.name: getattr(self, field.name) for field in fields(self)}

    @cached_property
    def is_native(self) -> bool:
        return extension.native is not None and self.blocks.is_cpu

    def search(
        self, queries: Tensor, top: int, candidates: int, probes: int = 1, exact: bool = True
    ) -> Found | None:
        """The `top` of the best `candidates` by estimate. None if a query is not finite."""
        candidates, count = min(candidates, self.rows.shape[0]), queries.shape[0]
        if self.is_native and count and (self._rescores or not exact):
            found = np.empty((count, top), np.int64)
            scores, compared = np.empty(found.shape, np.float32), np.empty(len(found), np.int64)
            results = {"found": found, "scores": scores, "compared": compared}
            if not self._natively(queries, top, candidates, probes, exact, results):
                return None
            return Found(*map(torch.from_numpy, results.values()))
        if not queries.isfinite().all():
            return None
        parts = [
            self._in_torch(part, top, candidates, probes, exact)
            for part in queries.split(_QUERIES_AT_ONCE)
        ]
        return Found(*map(torch.cat, zip(*parts, strict=True)))

    def outputs_for(
        self, like: Tensor, top: int, candidates: int
    ) -> Callable[[Tensor], Tensor | None]:
        """A function for queries of this shape and type, which gives every row's score.

        That is exact for the candidates, and else an estimate below the `top` best. It needs the
        native kernel and one bucket. The result is None if a query is not finite.
        """
        shape, features = (*like.shape[:-1], len(self.rows)), like.shape[-1]
        search = partial(self._search(top, candidates, 1, True), form=extension.form())

        def in_one_call(queries: Tensor) -> Tensor | None:
            outputs, x = np.empty(shape, np.float32), np.ascontiguousarray(queries.numpy())
            rows = {"queries": x.reshape(-1, features), "outputs": outputs.reshape(-1, shape[-1])}
            return (
                torch.from_numpy(outputs)
                if search(threads=torch.get_num_threads(), **rows)
                else None
            )

        def in_parts(queries: Tensor) -> Tensor | None:
            outputs = self._rescored_in_torch(queries.reshape(-1, features), top, candidates)
            return None if outputs is None else outputs.view(shape)

        return in_one_call if self._rescores and like.dtype == torch.float32 else in_parts

    def estimates(self, queries: NDArray[np.float32]) -> NDArray[np.float32] | None:
        """Of every row, by the native kernel. None if a query is not finite."""
        outputs = np.empty((len(queries), len(self.rows)), np.float32)
        search = partial(self._search(1, 1, 1, False), queries=queries, outputs=outputs)
        return outputs if search(form=extension.form(), threads=torch.get_num_threads()) else None

    @cached_property
    def error_scales(self) -> NDArray[np.float32]:
        """For each row, what the error of its estimates is proportional to.

        That is its scale, but no less than the median, since rounding adds errors of its own.
        """
        scales = self.blocks.view(torch.float32)[:, -2 * BLOCK : -BLOCK].flatten()[: len(self.rows)]
        return scales.clamp(min=float(sample_of(scales, 255).median()) or 1.0).numpy()

    @cached_property
    def sampled_rows(self) -> NDArray[np.int64]:
        """Some rows on which to measure errors. A bias that masks a row would drown its error."""
        rows = torch.arange(len(self.rows), device="cpu")
        if self.bias is not None:
            rows = rows[self.bias.abs() < _MASKING_BIAS]
        return sample_of(rows, _SAMPLED_ROWS).numpy()

    def _rescored_in_torch(self, queries: Tensor, top: int, candidates: int) -> Tensor | None:
        outputs = np.empty((len(queries), len(self.rows)), np.float32)
        found = np.empty((len(queries), candidates), np.int64)
        results = {"outputs": outputs, "found": found, "scores": np.empty(found.shape, np.float32)}
        if not self._natively(queries, candidates, candidates, 1, False, results):
            return None
        rows = torch.from_numpy(found).clamp(min=0)
        exact = self._exact(queries, rows).to(self.rows.dtype)
        bar = exact.topk(min(top, candidates)).values[:, -1:]
        below = bar.nextafter(bar.new_tensor(-torch.inf))
        return torch.from_numpy(outputs).to(exact.dtype).minimum(below).scatter_(1, rows, exact)

    @cached_property
    def _rescores(self) -> bool:
        """Whether the kernel can read the rows."""
        given = [self.rows] if self.bias is None else [self.rows, self.bias]
        return all(x.dtype == torch.float32 and x.is_contiguous() for x in given)

    @cached_property
    def _held(self) -> Any:
        left_out = () if self._rescores else ("rows", "bias")
        parts = {
            name: value.detach().contiguous().numpy()
            for name, value in self.__getstate__().items()
            if isinstance(value, Tensor) and name not in left_out
        }
        return extension.call("hold_signs", parts=parts)

    def _natively(
        self, queries: Tensor, top: int, candidates: int, probes: int, exact: bool, results: Any
    ) -> bool:
        queries = queries if queries.dtype == torch.float32 else queries.float()
        return self._search(top, candidates, probes, exact)(
            queries=np.ascontiguousarray(queries.numpy(force=True)),
            form=extension.form(),
            threads=torch.get_num_threads(),
            **results,
        )

    def _search(self, top: int, candidates: int, probes: int, exact: bool) -> Callable[..., bool]:
        settings = {"top": top, "candidates": candidates, "probes": probes, "exact": exact}
        return partial(
            extension.native.search_signs, codes=self._held, metric=self.metric, **settings
        )

    def _in_torch(
        self, queries: Tensor, top: int, candidates: int, probes: int, exact: bool
    ) -> Found:
        queries = for_metric(queries, self.metric)
        scores, slots = self._estimates(queries, candidates, probes).topk(candidates)
        rows = slots if self.members is None else self.members[slots].long()
        rows = rows.masked_fill(scores == -torch.inf, -1)
        scores = self._exact(queries, rows.clamp(min=0)) if exact else scores
        missing = (0, max(0, top - candidates))
        scores = F.pad(scores.masked_fill(rows < 0, -torch.inf), missing, value=-torch.inf)
        scores, places = scores.topk(top)
        best = F.pad(rows, missing, value=-1).gather(1, places)
        scores = scores.abs().sqrt() if self.metric == "l2" else scores
        return Found(best, scores.masked_fill(best < 0, torch.nan), (rows >= 0).sum(1))

    def _estimates(self, queries: Tensor, candidates: int, probes: int) -> Tensor:
        """For each slot; minus infinity in the buckets that are not probed."""
        centred = queries.float() - self.anchor
        mapped = centred @ unpack_query_map(self.query_map, len(self.anchor))
        parts, shifts = [], torch.arange(8, dtype=torch.uint8, device=mapped.device)
        for blocks in self.blocks.split(64):
            signs, words = _by_slot(blocks)
            ones = (signs.flatten(0, 2)[..., None] >> shifts & 1).flatten(1)
            words = words.flatten(0, 1).contiguous()
            scales, offsets = words.view(torch.float32)[:, -2:].T
            leading = words.view(torch.bfloat16)[:, :LEADING]
            decoded = torch.cat([(2 * ones.float() - 1) * scales[:, None], leading], 1)
            parts.append(torch.addmm(offsets, mapped, decoded.T))
        by_bucket = centred @ self.centroids.T
        closeness = (by_bucket + self.centroid_bias).masked_fill(self.sizes == 0, -torch.inf)
        order = closeness.argsort(1, descending=True)
        short = (self.sizes[order].cumsum(1) < candidates).sum(1, keepdim=True)
        probed = probes * 2 ** ((short + 1) / probes).log2().ceil().clamp(min=0)
        by_bucket = by_bucket.masked_fill(order.argsort(1) >= probed, -torch.inf)
        slots = (self.sizes + BLOCK - 1) // BLOCK * BLOCK
        return torch.cat(parts, 1) + by_bucket.repeat_interleave(slots, 1)

    def _exact(self, queries: Tensor, rows: Tensor) -> Tensor:
        precise = torch.promote_types(self.rows.dtype, torch.float32)
        scores = queries.new_empty(rows.shape, dtype=precise)
        for row, query, chosen in zip(scores, queries.detach().to(precise), rows, strict=True):
            some = self.rows.detach().index_select(0, chosen).to(precise)
            row.copy_(-(some - query).square().sum(1) if self.metric == "l2" else some @ query)
        return scores if self.bias is None else scores + self.bias.detach()[rows]
