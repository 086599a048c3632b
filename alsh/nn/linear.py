"""A SLIDE-style linear layer: each input finds its active neurons by hashing."""

import math
from collections.abc import Iterable
from typing import Any, cast

import torch
from torch import Tensor, nn

from alsh._base.ambient import preparing
from alsh._base.checks import check_choice, check_int, check_real
from alsh._base.versioning import stamp_version
from alsh.graph.copying import copy_model
from alsh.graph.exporting import leave_graph
from alsh.graph.known import own_layer
from alsh.hashing.tables import Pairs
from alsh.nn.geometry import repair_attributes
from alsh.nn.neurons import Neurons
from alsh.nn.sampled_linear import SampledLinear
from alsh.nn.selectors.base import budget
from alsh.nn.sign_calibration import Calibration, calibrate_signs
from alsh.nn.sign_neurons import SignNeurons
from alsh.nn.sign_outputs import SignOutputs
from alsh.nn.sign_selection import SignSelection
from alsh.nn.table_neurons import TableNeurons

# For each method, the kind of a hidden layer and that of an output layer.
_KINDS: dict[str, tuple[type[Neurons], type[Neurons]]] = {
    "tables": (TableNeurons, TableNeurons),
    "signs": (SignNeurons, SignOutputs),
}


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
    In evaluation such an output layer gives the other neurons estimates, below its `top` outputs;
    within `alsh.decoding()` it gives no estimates. It runs dense where that is faster, for a text
    or where a gradient is needed, and `why_dense` then says why.
    """

    caches = ("active_share", "why_dense", "_tables")
    method = "tables"
    why_dense: str | None = None  # in the last call
    longest_prompt = 1  # a longer sequence is being scored, which needs every output
    reads_texts = False  # if so, any of the input's dimensions may hold a text's positions
    calibration: Calibration | None = None
    chooses_by_input = True
    signs: SignSelection
    top: int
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
        check_choice("method", method, tuple(_KINDS))
        seed = int(torch.randint(2**31, (), device="cpu")) if seed is None else seed
        self.keep, self.output, self.sparse, self.method = keep, output, sparse, method
        self.rehash_after, self.rehash_growth = rehash_after, rehash_growth
        self._neurons.attach(
            tables=tables,
            bits=bits,
            rank=rank,
            projection=projection,
            seed=seed,
            top=top,
            learns=_learns,
        )
        self.register_buffer(
            "schedule", torch.tensor([0, rehash_after, 0], device=self.weight.device)
        )
        stamp_version(self)
        self.register_load_state_dict_post_hook(_forget_tables)
        self.active_share: float | None = None  # in the last call
        if _learns:
            self.update_tables()

    @property
    def _neurons(self) -> Neurons:
        """Made anew each time, so that the layer's class, pickles and keys are the same for all."""
        return _KINDS[self.method][bool(self.output)](self)

    @property
    def candidates(self) -> int:
        """How many neurons `keep` lets an input run. Setting it sets `keep`."""
        return budget(self.keep, self.out_features)

    @candidates.setter
    def candidates(self, count: int) -> None:
        check_int("candidates", count, 1, self.out_features)
        self._neurons.keep_count(count)

    @torch.no_grad()
    def update_tables(self, examples: Tensor | None = None) -> None:
        """Rehash every neuron now. One with a `rank` or sign codes can be given inputs to fit."""
        self._follow_size()
        self._neurons.rehash(None if examples is None else self._rows(examples))

    @property
    def hashing_macs(self) -> int:
        """For one input, counting a structured projection as dense. Sign codes take look-ups."""
        return self._neurons.macs()

    def reset_parameters(self) -> None:
        super().reset_parameters()
        if hasattr(self, "schedule"):
            self.update_tables()

    def forward(self, input: Tensor, labels: Tensor | None = None) -> Tensor:
        return self._neurons.forward(input, labels)

    def cross_entropy(self, input: Tensor, labels: Tensor) -> Tensor:
        """The mean loss over the active neurons and the labels, never forming all the logits.

        With sign codes, a sample of the other neurons stands in for them, and gets no gradient.
        """
        pairs, values = self._sparse_forward(input, labels, with_labels=True)
        true = values[pairs.item == labels.flatten()[pairs.query]]
        logits = self._neurons.with_the_rest(self._rows(input), pairs.padded(values, -torch.inf))
        return (logits.logsumexp(1) - true).mean()

    @torch.no_grad()
    def select(self, x: Tensor) -> Pairs:
        """Each input's active neurons."""
        self._follow_size()
        count = self.candidates
        if count == self.out_features:
            return Pairs.from_keys(torch.arange(len(x) * count, device=x.device), len(x), count)
        return self._neurons.select(x, count)

    def _active_outputs(self, input: Tensor, labels: Tensor | None) -> Tensor:
        pairs, values = self._sparse_forward(input, labels)
        out = values.new_full((pairs.queries, self.out_features), -torch.inf if self.output else 0)
        return out.index_put_((pairs.query, pairs.item), values).view(
            *input.shape[:-1], self.out_features
        )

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
                self._neurons.remember(x)
            pairs = self.select(x)
            if with_labels or (self.training and (self.output or labels is not None)):
                pairs = self._including(pairs, labels)
            self.active_share = len(pairs.item) / max(1, len(x) * self.out_features)
            return pairs, SampledLinear.apply(x, self.weight, self.bias, pairs, self.sparse)

    def _rows(self, input: Tensor) -> Tensor:
        self._check_input(input)
        return input.reshape(-1, self.in_features).contiguous()

    def _follow_size(self) -> None:
        """A weight can be resized without its layer, as through an embedding that is tied to it."""
        if (shape := self.weight.shape) != (self.out_features, self.in_features):
            self.out_features, self.in_features = shape

    def _check_input(self, input: Tensor) -> None:
        self._follow_size()
        if input.dim() == 0 or input.shape[-1] != self.in_features:
            raise ValueError(
                f"expected input of shape (..., {self.in_features}), not {tuple(input.shape)}"
            )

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
        return f"{super().extra_repr()}, {self._neurons.settings()}"


def _forget_tables(layer: LSHLinear, _: object) -> None:
    """Pickled layers name this hook."""
    layer._neurons.after_loading()
