"""A SLIDE-style linear layer: each input finds its active neurons by hashing."""

import math
from collections.abc import Iterable
from functools import partial
from typing import Any, cast

import torch
from torch import Tensor, nn

from alsh._ambient import CPU, preparing, undisturbed
from alsh._checks import check_choice, check_int, check_real
from alsh._prepared import PREPARED, prepared_for
from alsh._versioning import stamp_version
from alsh.graph.copying import copy_model
from alsh.graph.exporting import is_exporting, leave_graph
from alsh.graph.known import own_layer
from alsh.hashing.families import SignHash
from alsh.hashing.sign_maps import LEADING, whole_bits
from alsh.hashing.subspace import Subspace
from alsh.hashing.tables import Pairs, Tables
from alsh.nn.geometry import repair_attributes
from alsh.nn.sampled_linear import SampledLinear
from alsh.nn.selectors.base import budget
from alsh.nn.sign_calibration import Calibration, calibrate_signs
from alsh.nn.sign_outputs import mass_of_the_rest, plan_call, why_gradients_or_graph
from alsh.nn.sign_selection import SignSelection, default_bits


@own_layer
class LSHLinear(nn.Linear):
    """Computes and updates, for each input, at most the `keep` share of neurons that collide most.

    The others give 0, or with `output=True` minus infinity, as suits logits. An output layer takes
    the labels in training, and always includes them. In training the neurons are rehashed after
    `rehash_after` calls, and then at intervals that grow by the factor `rehash_growth`. With
    `sparse=True` the gradients are sparse, for SGD without momentum, Adagrad or SparseAdam.

    With `rank`, inputs and neurons are hashed in that many dimensions, which are fitted to the
    latest training inputs at each rehash. Without it they are hashed whole, as in SLIDE.

    `method="signs"` scans sign codes instead of tables, and finds the largest outputs far more often.
    In evaluation such an output layer gives the other neurons estimates, below its `top` outputs. It
    runs dense where that is faster or a gradient is needed, and `why_dense` then says why.
    """

    caches = ("active_share", "why_dense", "_tables", *PREPARED)
    method = "tables"
    why_dense: str | None = None  # in the last call
    longest_prompt = 32  # a longer sequence is being scored, which needs every output
    calibration: Calibration | None = None
    chooses_by_input = True
    codes: Tensor
    norm_rank: Tensor
    schedule: Tensor  # training calls so far, the call that rehashes next, and rehashes so far

    def __init__(
        self,
        in_features: int,
        out_features: int,
        bias: bool = True,
        device: Any = None,
        dtype: torch.dtype | None = None,
        **settings: Any,
    ) -> None:
        super().__init__(in_features, out_features, bias, device, dtype)
        self._attach(**settings)

    @classmethod
    def from_linear(cls, linear: nn.Linear, **settings: Any) -> "LSHLinear":
        """A layer with a copy of `linear`'s weight and bias.

        With `calibration`, some real inputs, it is an output layer with sign codes, and with as
        many candidates as find the share `recall` of the `top` largest outputs.
        """
        if type(linear) is not nn.Linear:
            raise ValueError(
                f"cannot convert this layer: {type(linear).__name__} is not a plain Linear"
            )
        return cls._adopt(copy_model(linear), **settings)

    @classmethod
    def _adopt(cls, linear: nn.Linear, **settings: Any) -> "LSHLinear":
        repair_attributes(linear)
        linear.__class__ = cls  # in place, for the reasons given in ALSHConv2d
        layer = cast("LSHLinear", linear)
        if (calibration := settings.pop("calibration", None)) is None:
            layer._attach(**settings)
        else:
            layer._calibrate(calibration, **settings)
        return layer

    def _calibrate(
        self,
        calibration: Tensor | Iterable[Tensor],
        *,
        top: int = 10,
        recall: float = 0.99,
        bits: int | None = None,
        seed: int = 0,
        **others: Any,
    ) -> None:
        implied = {"output": True, "method": "signs"}
        if extra := [name for name, value in others.items() if implied.get(name) != value]:
            raise ValueError(f"calibration goes with top, recall, bits and seed, not {extra[0]}")
        check_int("top", top, 1, self.out_features)
        check_real("recall", recall, 0, 1, "(]")
        batches = [calibration] if isinstance(calibration, Tensor) else calibration
        rows = [self._rows(torch.as_tensor(x)).clone() for x in batches]
        with preparing(self.weight.device):
            self._attach(method="signs", output=True, top=top, bits=bits, seed=seed, _learns=False)
            inputs = torch.cat(rows) if rows else self.weight[:0]
            self.calibration = calibrate_signs(self, self.signs, inputs, top, recall)
            self.candidates = self.calibration.candidates

    def _attach(
        self,
        *,
        keep: float = 0.1,
        tables: int = 32,
        bits: int | None = None,
        rank: int | None = None,
        output: bool = False,
        sparse: bool = False,
        rehash_after: int = 20,
        rehash_growth: float = 1.2,
        projection: str = "gaussian",
        seed: int | None = None,
        method: str = "tables",
        top: int = 10,
        _learns: bool = True,
    ) -> None:
        check_real("keep", keep, 0, 1, "(]")
        check_int("rehash_after", rehash_after, 1)
        check_real("rehash_growth", rehash_growth, 1, ends="[)")
        check_choice("method", method, ("tables", "signs"))
        seed = int(torch.randint(2**31, (), device="cpu")) if seed is None else seed
        self.keep, self.output, self.sparse, self.method = keep, output, sparse, method
        self.rehash_after, self.rehash_growth = rehash_after, rehash_growth
        if method == "tables":
            self._attach_tables(tables, bits, rank, projection, seed)
        elif (tables, rank, projection) != (32, None, "gaussian"):
            raise ValueError("method='signs' takes no tables, rank or projection")
        else:
            self._attach_signs(bits, top, seed, _learns)
        self.register_buffer(
            "schedule", torch.tensor([0, rehash_after, 0], device=self.weight.device)
        )
        stamp_version(self)
        self.register_load_state_dict_post_hook(_forget_tables)
        self.active_share: float | None = None  # in the last call
        if _learns:
            self.update_tables()

    def _attach_tables(
        self, tables: int, bits: int | None, rank: int | None, projection: str, seed: int
    ) -> None:
        check_int("tables", tables, 1)
        if bits is None:  # so that all tables together return about eight times the budget
            bits = min(24, max(1, round(math.log2(tables / (8 * self.keep)))))
        check_int("bits", bits, 1, 24)
        with undisturbed(CPU):
            self.subspace = None if rank is None else Subspace(self.in_features, rank, seed)
            self.hash = SignHash(
                rank or self.in_features, bits, tables, projection=projection, seed=seed
            )
        for part in self.children():
            part.to(self.weight.device, self.weight.dtype)
        self.register_buffer(
            "codes", self.weight.new_zeros(self.out_features, tables, dtype=torch.int32)
        )
        self.register_buffer(
            "norm_rank", self.weight.new_zeros(self.out_features, dtype=torch.long)
        )

    def _attach_signs(self, bits: int | None, top: int, seed: int, learns: bool) -> None:
        check_int("top", top, 1)
        check_int("bits", bits := default_bits(self.in_features) if bits is None else bits, 1)
        self.top, self.subspace = top, None
        with undisturbed(CPU):
            signs = SignSelection(
                self.in_features, self.out_features, whole_bits(bits), seed, learns
            )
        self.signs = signs.to(self.weight.device).train(self.training)

    @property
    def candidates(self) -> int:
        """How many neurons `keep` lets an input run. Setting it sets `keep`."""
        return budget(self.keep, self.out_features)

    @candidates.setter
    def candidates(self, count: int) -> None:
        check_int("candidates", count, 1, self.out_features)
        self.keep = count / self.out_features
        if self.method == "signs":
            self.signs.chosen = self.signs.chosen.new_tensor(count)

    @torch.no_grad()
    def update_tables(self, examples: Tensor | None = None) -> None:
        """Rehash every neuron now. One with a `rank` or sign codes can be given inputs to fit."""
        if self.method == "signs":
            if examples is not None:
                self.signs.remember(examples := self._rows(examples))
            return None if self.weight.is_meta else self.signs.rehash(self, examples)
        if examples is not None:
            if self.subspace is None:
                raise ValueError("only a layer with a rank uses examples; leave them out")
            self.subspace.remember(self._rows(examples))
        self._tables: Tables | None = None
        if self.weight.is_meta:
            return
        with torch.autocast(self.weight.device.type, enabled=False):
            # Centring evens out the buckets, and leaves each input's ranking of the neurons alone.
            centre = self.weight.mean(0)
            parts: Iterable[Tensor]
            if self.subspace is None:
                parts = (rows - centre for rows in self.weight.split(2048))
            else:
                parts = self.subspace.fit(self.weight - centre).split(2048)
            self.codes.copy_(torch.cat([self.hash(rows) for rows in parts]))
        self.norm_rank.copy_(self.weight.norm(dim=1).argsort(stable=True).argsort() + 1)

    @property
    def hashing_macs(self) -> int:
        """For one input, counting a structured projection as dense. Sign codes take look-ups."""
        if self.method == "signs":
            return self.in_features * (self.signs.bits + LEADING) + self.out_features * (
                LEADING + 2
            )
        planes = self.hash.projection
        mapping = 0 if self.subspace is None else self.subspace.query_map.numel()
        return mapping + planes.in_features * planes.out_features

    def reset_parameters(self) -> None:
        super().reset_parameters()
        if hasattr(self, "schedule"):
            self.update_tables()

    def forward(self, input: Tensor, labels: Tensor | None = None) -> Tensor:
        if self.method == "signs" and self.output:
            if not self.training or (labels is None and self.signs.recent is None):
                if torch.compiler.is_dynamo_compiling() and not is_exporting():
                    return torch.compiler.disable(self._all_outputs)(input)
                return self._all_outputs(input)
        pairs, values = self._sparse_forward(input, labels)
        out = values.new_full((pairs.queries, self.out_features), -torch.inf if self.output else 0)
        return out.index_put_((pairs.query, pairs.item), values).view(
            *input.shape[:-1], self.out_features
        )

    def cross_entropy(self, input: Tensor, labels: Tensor) -> Tensor:
        """The mean loss over the active neurons and the labels, never forming all the logits.

        With sign codes, a sample of the other neurons stands in for them, and gets no gradient.
        """
        pairs, values = self._sparse_forward(input, labels, with_labels=True)
        true = values[pairs.item == labels.flatten()[pairs.query]]
        logits = pairs.padded(values, -torch.inf)
        if self.method == "signs" and self.candidates < self.out_features:
            logits = torch.cat([logits, mass_of_the_rest(self, self._rows(input), logits)], 1)
        return (logits.logsumexp(1) - true).mean()

    @torch.no_grad()
    def select(self, x: Tensor) -> Pairs:
        """Each input's active neurons. Ties in collisions go to the larger norm."""
        count = self.candidates
        if count == self.out_features:
            return Pairs.from_keys(torch.arange(len(x) * count, device=x.device), len(x), count)
        if self.method == "signs":
            return self.signs.select(self, x, count)
        tables = self._tables
        if tables is None or tables.keys.device != self.codes.device:
            self._tables = tables = Tables(self.codes.long(), self.hash.buckets)
        crowded = 4 * math.ceil(self.out_features / self.hash.buckets) + count // self.hash.tables
        turn = int(self.schedule[0]) if self.training else 0  # a crowded bucket's members rotate
        codes = self.hash(x if self.subspace is None else self.subspace(x))
        pairs, votes = tables.look_up(codes.unsqueeze(-1), crowded, turn)
        rank = votes * self.out_features + self.norm_rank.index_select(0, pairs.item)
        lowest = pairs.padded(rank, 0, count).topk(count, sorted=False).values.amin(1)
        kept = (rank >= lowest.index_select(0, pairs.query)).nonzero()[:, 0]
        return Pairs(pairs.query[kept], pairs.item[kept], len(x))

    def _all_outputs(self, input: Tensor) -> Tensor:
        """Caches are cold here, where each line of Python costs as much as a thousand neurons."""
        plan: Any
        if (plan := why_gradients_or_graph(self, input)) is None:
            weights: Any = [x for x in self._parameters.values() if x is not None]
            call = (input.shape, input.dtype, self.keep, self.top, self.longest_prompt)
            plan = prepared_for(self).get(weights, partial(plan_call, self, input), call)
        if not isinstance(plan, str) and (out := plan(input)) is not None:
            vars(self).update(why_dense=None, active_share=self.keep)
            return out
        why = plan if isinstance(plan, str) else "an input is not finite"
        vars(self).update(why_dense=why, active_share=1.0)
        return super().forward(input)

    def _sparse_forward(
        self, input: Tensor, labels: Tensor | None, with_labels: bool = False
    ) -> tuple[Pairs, Tensor]:
        leave_graph("LSHLinear chooses its neurons", "Export a model with a plain Linear here.")
        device, x = input.device.type, self._rows(input)
        x = x.to(self.weight.dtype) if torch.is_autocast_enabled(device) else x
        with torch.autocast(device, enabled=False):
            if self.training:
                self._count_call()
                # After the rehash, which under DistributedDataParallel then sees shared rows only.
                if self.subspace is not None:
                    self.subspace.remember(x)
                elif self.method == "signs":
                    self.signs.remember(x)
            pairs = self.select(x)
            if with_labels or (self.training and (self.output or labels is not None)):
                pairs = self._including(pairs, labels)
            if self.training and self.method == "signs":
                self.signs.will_train(pairs.item)
            self.active_share = len(pairs.item) / max(1, len(x) * self.out_features)
            return pairs, SampledLinear.apply(x, self.weight, self.bias, pairs, self.sparse)

    def _rows(self, input: Tensor) -> Tensor:
        if input.dim() == 0 or input.shape[-1] != self.in_features:
            raise ValueError(
                f"expected input of shape (..., {self.in_features}), not {tuple(input.shape)}"
            )
        return input.reshape(-1, self.in_features).contiguous()

    def _count_call(self) -> None:
        calls, due, done = self.schedule.tolist()
        if calls >= due:
            self.update_tables()
            done += 1
            due = calls + math.ceil(min(self.rehash_after * self.rehash_growth**done, 2**40))
        self.schedule.copy_(torch.tensor([calls + 1, due, done], device="cpu"))

    def _including(self, pairs: Pairs, labels: Tensor | None) -> Pairs:
        if labels is None:
            raise ValueError("in training an output layer needs the labels: call layer(x, labels)")
        in_range = (
            labels.dtype == torch.long and ((labels >= 0) & (labels < self.out_features)).all()
        )
        if labels.numel() != pairs.queries or not in_range:
            raise ValueError(
                f"labels must be one int64 from 0 to {self.out_features - 1} for each input"
            )
        rows = torch.arange(pairs.queries, device=labels.device)
        keys = torch.cat([pairs.query, rows]) * self.out_features + torch.cat(
            [pairs.item, labels.flatten()]
        )
        return Pairs.from_keys(
            keys.sort().values.unique_consecutive(), pairs.queries, self.out_features
        )

    def extra_repr(self) -> str:
        if self.method == "signs":
            return f"{super().extra_repr()}, candidates={self.candidates}, bits={self.signs.bits}"
        rank = "" if self.subspace is None else f", rank={len(self.subspace.query_map)}"
        tables = f"bits={self.hash.bits}, tables={self.hash.tables}"
        return f"{super().extra_repr()}, keep={self.keep}, {tables}{rank}"


def _forget_tables(layer: LSHLinear, _: object) -> None:
    layer._tables = None
    if layer.method == "signs" and not layer.weight.is_meta and layer.signs.chosen:
        layer.candidates = int(layer.signs.chosen)
