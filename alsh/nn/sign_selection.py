"""The sign codes of a linear layer's neurons, kept up to date with its weights."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from functools import partial
from typing import Any, Literal

import numpy as np
import torch
from torch import Tensor, nn

from alsh._base.ambient import preparing
from alsh._base.prepared import PREPARED, prepared_for
from alsh.graph.known import own_layer
from alsh.hashing import signs
from alsh.hashing.blocks import gaussian
from alsh.hashing.sign_maps import LEADING, SignMaps, fit_maps, sample_of, whole_bits
from alsh.hashing.signs import SignCodes
from alsh.hashing.subspace import push_recent
from alsh.hashing.tables import Pairs
from alsh.nn.sign_fingerprints import CHECKSUMS, Fingerprints, checksums, checksums_agree

_RECENT, _ROWS_AT_ONCE = 1024, 4096


def default_bits(features: int) -> int:
    """Of many dimensions, the weakest eighth adds little but bytes."""
    return whole_bits(features * 7 // 8 if features >= 256 else features - LEADING)


@own_layer
class SignSelection(nn.Module):
    """Finds the neurons with the largest outputs for an input, by scanning their sign codes.

    One that `learns` remembers recent inputs, and fits its maps to them at each rehash. Numbers
    are stored as their bits, so that `half()` cannot round them.
    """

    caches = ("_encoded", *PREPARED)
    _encoded: Fingerprints | None = None  # of the rows that the codes stand for, if that is known
    blocks: Tensor
    query_map: Tensor
    centres: Tensor  # the mean input and the mean neuron
    checksums: Tensor  # of those rows too, to go into a state dict; zeros during training
    chosen: Tensor  # the number of candidates that calibration chose, or 0
    recent: Tensor | None  # newest first; isotropic noise stands in until inputs arrive
    row_map: Tensor | None

    def __init__(self, features: int, outputs: int, bits: int, seed: int, learns: bool) -> None:
        super().__init__()
        self.bits, self.seed, int32 = bits, seed, torch.int32
        blank = torch.zeros(features, bits + LEADING, dtype=torch.float32)
        count = -(-outputs // signs.BLOCK)
        self.register_buffer("blocks", signs.empty_blocks(count, bits, blank.device))
        self.register_buffer("query_map", signs.pack_query_map(blank))
        self.register_buffer("centres", torch.zeros(2, features, dtype=int32))
        self.register_buffer("checksums", torch.zeros(CHECKSUMS, dtype=int32))
        self.register_buffer("chosen", torch.tensor(0))
        noise = gaussian(np.random.default_rng([seed, 4]), _RECENT, features) if learns else None
        self.register_buffer("recent", noise)
        self.register_buffer("row_map", blank.view(int32) if learns else None)

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        self._buffers.pop("trained", None)  # release 0.3 marked the neurons of the last step

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, *args: Any) -> None:
        state.pop(f"{prefix}trained", None)
        if (blocks := state.get(f"{prefix}blocks")) is not None:
            self._encoded = None
            if blocks.shape[1:] == self.blocks.shape[1:] and len(blocks) != len(self.blocks):
                self.blocks = self.blocks.new_empty(blocks.shape)  # either side was just resized
        super()._load_from_state_dict(state, prefix, *args)

    @property
    def features(self) -> int:
        return self.centres.shape[1]

    @property
    def nbytes(self) -> int:
        fingerprints = 0 if self._encoded is None else self._encoded.products.nbytes
        return sum(buffer.nbytes for buffer in self.buffers()) + fingerprints

    @torch.no_grad()
    def remember(self, x: Tensor) -> None:
        if self.recent is not None:
            push_recent(self.recent, x)

    def rehash(self, layer: nn.Linear, inputs: Tensor | None = None) -> None:
        """Fit the maps to `inputs`, or else to the recent ones if any are kept, and encode all."""
        self._refuse_other_features(layer)
        with self._writing():
            if (inputs := self.recent if inputs is None else inputs) is None:
                self._encode_all(layer, self._maps())
                return
            rows, inputs = _finite(sample_of(layer.weight)), inputs.to(layer.weight.device).float()
            anchor, centre = inputs.mean(0), rows.mean(0)
            maps = fit_maps(rows - centre, inputs - anchor, self.bits, self.seed)
            self.query_map.copy_(signs.pack_query_map(maps.for_queries))
            self.centres.copy_(torch.stack([anchor, centre]).view(torch.int32))
            if self.row_map is not None:
                self.row_map.copy_(maps.for_rows.contiguous().view(torch.int32))
            self._encode_all(layer, maps)

    def recognise(self, layer: nn.Linear) -> None:
        """Trusts codes that were loaded, if they are those of the layer's weights."""
        if self._encoded is not None or layer.weight.shape[1] != self.features:
            return
        with preparing(self.blocks.device):
            rows, offsets = len(layer.weight), signs.offsets_of(self.blocks)
            masked = False if layer.bias is None else layer.bias == -torch.inf
            fits = 0 <= len(offsets) - rows < signs.BLOCK and offsets[rows:].isinf().all()
            fits = fits and (offsets[:rows].isfinite() | masked).all()
            if fits and checksums_agree(layer, self.checksums.view(torch.float32)):
                self._encoded = Fingerprints(layer)

    def codes(self, layer: nn.Linear, check: Literal["all", "some"] = "all") -> SignCodes | None:
        """For the weights as they are now. None if they are not all finite.

        `check` says which rows to read for changes that PyTorch does not count, as through `.data`.
        """
        weight, bias, cache = layer.weight, layer.bias, prepared_for(self)
        sources: Any = [weight, self.blocks] if bias is None else [weight, self.blocks, bias]
        checked = partial(cache.get, sources, partial(self._checked, layer), weight.shape)
        if check == "some" and (kept := checked()) is not None and kept[1]():
            return kept[0]
        cache.forget()
        return (checked() or [None])[0]

    def select(self, layer: nn.Linear, x: Tensor, count: int) -> Pairs:
        """The `count` neurons with the largest estimates for each input."""
        if layer.training:  # an optimiser may have moved any neuron, at any time
            self._follow(layer, with_checksums=False)
            codes = self._view(layer)
        else:
            codes = self.codes(layer, check="some") or self._view(layer)
        # An input that is not finite must reach the outputs, through any neurons.
        search = partial(codes.search, top=count, candidates=count, exact=False)
        found = search(x) or search(torch.zeros_like(x))
        if found is None:
            raise ValueError("the layer's sign codes are not finite; call update_tables()")
        neurons = found.rows.sort(1).values
        inputs, places = (neurons >= 0).nonzero().T
        return Pairs(inputs, neurons[inputs, places], len(x))

    @contextmanager
    def _writing(self) -> Iterator[None]:
        """Buffers that were made in inference mode can be written only there."""
        in_inference = torch.inference_mode() if self.blocks.is_inference() else nullcontext()
        with preparing(self.blocks.device), in_inference:
            yield

    def _checked(self, layer: nn.Linear) -> tuple[SignCodes, Callable[[], bool]] | None:
        encoded = self._follow(layer)
        return (self._view(layer), encoded.spot_check(layer)) if encoded.are_finite() else None

    def _follow(self, layer: nn.Linear, with_checksums: bool = True) -> Fingerprints:
        """Encodes the rows that are new or have changed."""
        self.recognise(layer)
        with self._writing():
            if self._encoded is None or not self._encoded.suit(layer):
                return self._encode_all(layer, self._maps())
            before = len(self._encoded.products)
            changed = self._encoded.update(layer)
            if len(layer.weight) != before:
                self._resize(len(layer.weight))
            if len(changed):
                self._encode(layer, self._maps(), changed)
            if len(changed) or len(layer.weight) != before:
                self.checksums.zero_()
            if with_checksums and not self.checksums.any():
                self.checksums.copy_(checksums(layer).view(torch.int32))
            return self._encoded

    def _resize(self, rows: int) -> None:
        if len(self.blocks) != (count := -(-rows // signs.BLOCK)):
            more = signs.empty_blocks(count, self.bits, self.blocks.device)[len(self.blocks) :]
            self.blocks = torch.cat([self.blocks[:count], more])
        signs.empty_slots_from(self.blocks, rows)

    def _view(self, layer: nn.Linear) -> SignCodes:
        anchor, centre = self.centres.view(torch.float32)
        one_bucket = centre[None], anchor.new_zeros(1), self.chosen.new_tensor([len(layer.weight)])
        bias = None if layer.bias is None else layer.bias.detach()
        rows = layer.weight.detach()
        return SignCodes(self.blocks, self.query_map, anchor, *one_bucket, None, rows, bias)

    def _maps(self) -> SignMaps:
        for_queries = signs.unpack_query_map(self.query_map, self.features)
        if self.row_map is None:  # left out to save memory
            return SignMaps.from_query_map(for_queries)
        return SignMaps(self.row_map.view(torch.float32), for_queries)

    def _encode_all(self, layer: nn.Linear, maps: SignMaps) -> Fingerprints:
        self._refuse_other_features(layer)
        self._resize(len(layer.weight))
        self._encode(layer, maps, torch.arange(len(layer.weight), device=self.blocks.device))
        self.checksums.copy_(checksums(layer).view(torch.int32))
        self._encoded = Fingerprints(layer)
        prepared_for(self).forget()
        return self._encoded

    def _refuse_other_features(self, layer: nn.Linear) -> None:
        if layer.weight.shape[1] != self.features:
            raise ValueError(
                f"the sign codes were fitted to {self.features} features, and the weight now has "
                f"{layer.weight.shape[1]}; make a new layer from it"
            )

    def _encode(self, layer: nn.Linear, maps: SignMaps, neurons: Tensor) -> None:
        anchor, centre = self.centres.view(torch.float32)
        for some in neurons.split(_ROWS_AT_ONCE):
            rows = _finite(layer.weight.index_select(0, some))
            offsets = rows @ anchor + (0 if layer.bias is None else layer.bias[some].float())
            signs.put_records(self.blocks, some, maps.encode(rows - centre, offsets))


def _finite(rows: Tensor) -> Tensor:
    return rows.float().nan_to_num(0, 0, 0)
