"""An `LSHLinear` that finds its neurons in hash tables, as SLIDE does."""

import math
from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor

from alsh._base.ambient import CPU, undisturbed
from alsh._base.checks import check_int
from alsh.hashing.families import SignHash
from alsh.hashing.subspace import Subspace
from alsh.hashing.tables import Pairs, Tables
from alsh.nn.neurons import Neurons


class TableNeurons(Neurons):
    """Looks each input up in hash tables, and takes the neurons that collide most."""

    def attach(
        self,
        *,
        tables: int,
        bits: int | None,
        rank: int | None,
        projection: str,
        seed: int,
        **_: Any,
    ) -> None:
        layer = self.layer
        check_int("tables", tables, 1)
        if bits is None:  # so that all tables together return about eight times the budget
            bits = min(24, max(1, round(math.log2(tables / (8 * layer.keep)))))
        check_int("bits", bits, 1, 24)
        with undisturbed(CPU):
            layer.subspace = None if rank is None else Subspace(layer.in_features, rank, seed)
            layer.hash = SignHash(
                rank or layer.in_features, bits, tables, projection=projection, seed=seed
            )
        for part in layer.children():
            part.to(layer.weight.device, layer.weight.dtype)
        self._make_room()

    def remember(self, x: Tensor) -> None:
        if self.layer.subspace is not None:
            self.layer.subspace.remember(x)

    def rehash(self, examples: Tensor | None) -> None:
        layer = self.layer
        if examples is not None:
            if layer.subspace is None:
                raise ValueError("only a layer with a rank uses examples; leave them out")
            self.remember(examples)
        layer._tables = None
        if layer.weight.is_meta:
            return
        if len(layer.codes) != layer.out_features:
            self._make_room()
        with torch.autocast(layer.weight.device.type, enabled=False):
            # Centring evens out the buckets, and leaves each input's ranking of the neurons alone.
            centre = layer.weight.mean(0)
            parts: Iterable[Tensor]
            if layer.subspace is None:
                parts = (rows - centre for rows in layer.weight.split(2048))
            else:
                parts = layer.subspace.fit(layer.weight - centre).split(2048)
            layer.codes.copy_(torch.cat([layer.hash(rows) for rows in parts]))
        layer.norm_rank.copy_(layer.weight.norm(dim=1).argsort(stable=True).argsort() + 1)

    def select(self, x: Tensor, count: int) -> Pairs:
        """Ties in collisions go to the larger norm."""
        layer, hash = self.layer, self.layer.hash
        if len(layer.codes) != layer.out_features:
            self.rehash(None)
        tables = layer._tables
        if tables is None or tables.keys.device != layer.codes.device:
            layer._tables = tables = Tables(layer.codes.long(), hash.buckets)
        crowded = 4 * math.ceil(layer.out_features / hash.buckets) + count // hash.tables
        turn = int(layer.schedule[0]) if layer.training else 0  # a crowded bucket's members rotate
        codes = hash(x if layer.subspace is None else layer.subspace(x))
        pairs, votes = tables.look_up(codes.unsqueeze(-1), crowded, turn)
        rank = votes * layer.out_features + layer.norm_rank.index_select(0, pairs.item)
        lowest = pairs.padded(rank, 0, count).topk(count, sorted=False).values.amin(1)
        kept = (rank >= lowest.index_select(0, pairs.query)).nonzero()[:, 0]
        return Pairs(pairs.query[kept], pairs.item[kept], len(x))

    def after_loading(self) -> None:
        self.layer._tables = None

    def macs(self) -> int:
        planes, subspace = self.layer.hash.projection, self.layer.subspace
        mapping = 0 if subspace is None else subspace.query_map.numel()
        return mapping + planes.in_features * planes.out_features

    def settings(self) -> str:
        layer = self.layer
        rank = "" if layer.subspace is None else f", rank={len(layer.subspace.query_map)}"
        return f"keep={layer.keep}, bits={layer.hash.bits}, tables={layer.hash.tables}{rank}"

    @torch.inference_mode(False)
    def _make_room(self) -> None:
        layer, zeros = self.layer, self.layer.weight.new_zeros
        layer.register_buffer(
            "codes", zeros(layer.out_features, layer.hash.tables, dtype=torch.int32)
        )
        layer.register_buffer("norm_rank", zeros(layer.out_features, dtype=torch.long))
