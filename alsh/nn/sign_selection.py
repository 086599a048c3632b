"""The sign codes of a linear layer's neurons, kept up to date with its weights."""

from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from alsh._ambient import preparing
from alsh._prepared import PREPARED, prepared_for
from alsh.graph.known import own_layer
from alsh.hashing import signs
from alsh.hashing.blocks import gaussian
from alsh.hashing.sign_maps import LEADING, SignMaps, fit_maps, sample_of, whole_bits
from alsh.hashing.signs import SignCodes
from alsh.hashing.subspace import push_recent
from alsh.hashing.tables import Pairs

_RECENT, _ROWS_AT_ONCE, _CHECKSUMS = 1024, 4096, 64


def default_bits(features: int) -> int:
    """Of many dimensions, the weakest eighth adds little but bytes."""
    return whole_bits(features * 7 // 8 if features >= 256 else features - LEADING)


@own_layer
class SignSelection(nn.Module):
    """Finds the neurons with the largest outputs for an input, by scanning their sign codes.

    One that `learns` remembers recent inputs, and fits its maps to them at each rehash. Numbers
    are stored as their bits, so that `half()` cannot round them.
    """

    caches = PREPARED
    blocks: Tensor
    query_map: Tensor
    centres: Tensor  # the mean input and the mean neuron
    checksums: Tensor  # of the weights that the codes stand for
    chosen: Tensor  # the number of candidates that calibration chose, or 0
    recent: Tensor | None  # newest first; isotropic noise stands in until inputs arrive
    row_map: Tensor | None
    trained: Tensor | None  # the neurons of the last training call

    def __init__(self, features: int, outputs: int, bits: int, seed: int, learns: bool) -> None:
        super().__init__()
        self.bits, self.seed, int32 = bits, seed, torch.int32
        blank = torch.zeros(features, bits + LEADING, dtype=torch.float32)
        count = -(-outputs // signs.BLOCK)
        self.register_buffer("blocks", signs.empty_blocks(count, bits, blank.device))
        self.register_buffer("query_map", signs.pack_query_map(blank))
        self.register_buffer("centres", torch.zeros(2, features, dtype=int32))
        self.register_buffer("checksums", torch.zeros(_CHECKSUMS, dtype=int32))
        self.register_buffer("chosen", torch.tensor(0))
        noise = gaussian(np.random.default_rng([seed, 4]), _RECENT, features) if learns else None
        self.register_buffer("recent", noise)
        self.register_buffer("row_map", blank.view(int32) if learns else None)
        self.register_buffer("trained", torch.zeros(outputs, dtype=torch.bool) if learns else None)

    @property
    def nbytes(self) -> int:
        return sum(buffer.nbytes for buffer in self.buffers())

    @torch.no_grad()
    def remember(self, x: Tensor) -> None:
        if self.recent is not None:
            push_recent(self.recent, x)

    def rehash(self, layer: nn.Linear, inputs: Tensor | None = None) -> None:
        """Fit the maps to `inputs`, or else to the recent ones if any are kept, and encode all."""
        with self._writing():
            if (inputs := self.recent if inputs is None else inputs) is None:
                return self._encode_all(layer, self._maps())
            rows, inputs = _finite(sample_of(layer.weight)), inputs.to(layer.weight.device).float()
            anchor, centre = inputs.mean(0), rows.mean(0)
            maps = fit_maps(rows - centre, inputs - anchor, self.bits, self.seed)
            self.query_map.copy_(signs.pack_query_map(maps.for_queries))
            self.centres.copy_(torch.stack([anchor, centre]).view(torch.int32))
            if self.row_map is not None:
                self.row_map.copy_(maps.for_rows.contiguous().view(torch.int32))
            self._encode_all(layer, maps)

    def codes(self, layer: nn.Linear) -> SignCodes | None:
        """For the weights as they are now. None if they are not all finite."""
        sources: Any = [layer.weight, self._buffers["blocks"], layer.bias]
        make = partial(self._checked, layer)
        return prepared_for(self).get(sources[:2] if sources[2] is None else sources, make)

    def select(self, layer: nn.Linear, x: Tensor, count: int) -> Pairs:
        """The `count` neurons with the largest estimates for each input."""
        if layer.training:  # going through all weights at each step would undo the gain
            codes = self._view(layer)
            if self.trained is not None and len(stale := self.trained.nonzero()[:, 0]):
                self._encode(layer, self._maps(), stale)
        else:
            codes = self.codes(layer) or self._view(layer)
        # An input that is not finite must reach the outputs, through any neurons.
        search = partial(codes.search, top=count, candidates=count, exact=False)
        found = search(x) or search(torch.zeros_like(x))
        if found is None:
            raise ValueError("the layer's sign codes are not finite; call update_tables()")
        neurons = found.rows.sort(1).values
        inputs, places = (neurons >= 0).nonzero().T
        return Pairs(inputs, neurons[inputs, places], len(x))

    def will_train(self, neurons: Tensor) -> None:
        if self.trained is not None:
            self.trained.zero_().index_fill_(0, neurons, True)

    @contextmanager
    def _writing(self) -> Iterator[None]:
        """Buffers that were made in inference mode can be written only there."""
        in_inference = torch.inference_mode() if self.blocks.is_inference() else nullcontext()
        with preparing(self.blocks.device), in_inference:
            yield

    def _checked(self, layer: nn.Linear) -> SignCodes | None:
        with self._writing():
            sums, stored = _checksums(layer), self.checksums.view(torch.float32)
            if not sums.isfinite().all():
                return None
            if (sums - stored).abs().max() > 1e-5 * sums.abs().max():
                self._encode_all(layer, self._maps())
            return self._view(layer)

    def _view(self, layer: nn.Linear) -> SignCodes:
        anchor, centre = self.centres.view(torch.float32)
        one_bucket = centre[None], anchor.new_zeros(1), self.chosen.new_tensor([layer.out_features])
        bias = None if layer.bias is None else layer.bias.detach()
        rows = layer.weight.detach()
        return SignCodes(self.blocks, self.query_map, anchor, *one_bucket, None, rows, bias)

    def _maps(self) -> SignMaps:
        for_queries = signs.unpack_query_map(self.query_map, self.centres.shape[1])
        if self.row_map is None:  # left out to save memory
            return SignMaps.from_query_map(for_queries)
        return SignMaps(self.row_map.view(torch.float32), for_queries)

    def _encode_all(self, layer: nn.Linear, maps: SignMaps) -> None:
        self._encode(layer, maps, torch.arange(layer.out_features, device=self.blocks.device))
        self.checksums.copy_(_checksums(layer).view(torch.int32))

    def _encode(self, layer: nn.Linear, maps: SignMaps, neurons: Tensor) -> None:
        anchor, centre = self.centres.view(torch.float32)
        for some in neurons.split(_ROWS_AT_ONCE):
            rows = _finite(layer.weight.index_select(0, some))
            offsets = rows @ anchor + (0 if layer.bias is None else layer.bias[some].float())
            signs.put_records(self.blocks, some, maps.encode(rows - centre, offsets))


def _finite(rows: Tensor) -> Tensor:
    return rows.float().nan_to_num(0, 0, 0)


def _checksums(layer: nn.Linear) -> Tensor:
    """A few sums that any change of the weights moves. A bias of minus infinity masks an output."""
    weight = layer.weight
    waves = torch.arange(max(weight.shape), dtype=torch.float32, device=weight.device).cos()
    parts = weight.split(_ROWS_AT_ONCE)
    sums = torch.cat([part.float() @ waves[: weight.shape[1]] for part in parts])
    if layer.bias is not None:
        sums += layer.bias.float().masked_fill(layer.bias == -torch.inf, -7)
    padded = nn.functional.pad(sums * waves[: len(sums)], (0, -len(sums) % _CHECKSUMS))
    return padded.view(-1, _CHECKSUMS).sum(0)
