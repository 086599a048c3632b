"""One call's outputs of a wide layer, each either exact or known only by an upper bound."""

from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor
from torch.nn import functional as F

from alsh._base import extension
from alsh._base.ambient import CPU, undisturbed
from alsh._base.prepared import marks_of
from alsh.hashing.signs import SignCodes
from alsh.nn.sign_fingerprints import for_the_kernel

_FIRST_ROUND = 64  # outputs, and eight more for each one that is wanted
_MOST_SCATTERED = 0.25  # of the outputs; to fetch more rows is slower than a dense product


class Source:
    """A layer's weights as they are now, and what its calls with them tell the next one.

    `codes_for` takes a number of inputs, and gives the codes to scan or why to run dense.
    """

    def __init__(self, layer: Any, codes_for: Callable[[int], SignCodes | str]) -> None:
        self.layer, self.codes_for = layer, cache(codes_for)
        self.weights = [w.detach() for w in (layer.weight, layer.bias) if w is not None]
        self.marks = marks_of(self.weights)
        self.wanted = 1  # the fewest largest scores that were asked of the latest call
        weight, *bias = self.weights
        self.outputs, self.dtype, self.candidates = len(weight), weight.dtype, layer.candidates
        # Short weights halve the time of a dense product, but not that of fetching a row.
        self.most_scattered = _MOST_SCATTERED * self.outputs * weight.element_size() / 4
        self.arguments = {
            **(for_the_kernel(weight) or {}),
            "bias": bias[0].float().contiguous().numpy() if bias else None,
            "form": extension.form(),
            "threads": 1,
        }

    @property
    def is_outdated(self) -> bool:
        return marks_of(self.weights) != self.marks

    def refuse_outdated(self) -> None:
        if self.is_outdated:
            raise RuntimeError(
                "the layer's weights changed before its outputs were read; change them outside "
                "generate() and alsh.decoding()"
            )


def margin_for(count: int) -> float:
    """In standard errors. Among many that are kept, one that is missed is seldom the one drawn."""
    return 4 + 2 / count**0.5


class BoundedOutputs:
    """`values` has a row for each input. Until `bound` is called, the inexact ones mean nothing.

    The model's other layers have just emptied the caches, so each call of PyTorch here is slow.
    """

    def __init__(self, source: Source, x: NDArray[np.float32]) -> None:
        self.source, self.x = source, x
        self.queries = np.ascontiguousarray(x).reshape(-1, x.shape[-1])
        self.values = np.zeros((len(self.queries), source.outputs), np.float32)
        self.exact = np.zeros(self.values.shape, bool)
        self.exact_count = self.changes = 0
        self.margin, self.wanted = 0.0, self.values.size
        self._tensor = torch.from_numpy(self.values.reshape(*x.shape[:-1], -1))

    @property
    def is_complete(self) -> bool:
        return self.exact_count == self.values.size

    def part(self, index: Any) -> "BoundedOutputs":
        """For some of the inputs, such as a prompt's last position."""
        return BoundedOutputs(self.source, self.x[index])

    def as_tensor(self) -> Tensor:
        dtype = self.source.dtype
        return self._tensor if dtype == torch.float32 else self._tensor.to(dtype)

    def first_round(self, count: int) -> int:
        return max(_FIRST_ROUND + 8 * count, self.source.candidates)

    def bound(self, count: int | None = None) -> None:
        """Makes bounds that are safe for finding the `count` largest scores.

        Without a count, any bounds will do, and the last call's count is the best guess.
        """
        if count is not None:
            self.source.wanted = self.wanted = min(self.wanted, count)
        elif self.margin:
            return
        count = count or self.source.wanted
        if not self.is_complete and margin_for(count) > self.margin and (why := self._scan(count)):
            self.score_all(why)

    def score(self, scores: Tensor, best: int = 0, most: int | None = None) -> int | None:
        """Makes exact the outputs whose `scores` could be among the `best`, or else are not masked.

        It takes the `most` largest for each input, and returns their number. Where a dense product
        would be faster, it scores none and returns None.
        """
        if self.is_complete:
            return 0
        inputs, outputs = self.values.shape
        scores = scores if scores.dtype == torch.float32 else scores.float()
        count = extension.native.score_outputs(
            scores=np.ascontiguousarray(scores.numpy()).reshape(inputs, -1),
            best=best,
            most=most or outputs,
            budget=int(self.source.most_scattered * inputs**0.5),  # inputs share a dense pass
            **self._arguments(),
        )
        if count:
            self._note(count)
        return count

    def score_all(self, why: str) -> None:
        if not self.is_complete:
            source = self.source
            source.refuse_outdated()
            with undisturbed(CPU), torch.inference_mode():
                x = torch.from_numpy(self.x).to(source.dtype)
                self._tensor.copy_(F.linear(x, *source.weights))
            self._note(self.values.size - self.exact_count)
            vars(source.layer)["why_dense"] = why

    def _scan(self, count: int) -> str | None:
        """Returns why it could not. Errors grow on unfamiliar inputs, so each input's is measured."""
        arguments = self._arguments()
        if isinstance(codes := self.source.codes_for(len(self.values)), str):
            return codes
        if len(codes.rows) != self.values.shape[1]:
            return "the layer has been resized"
        if not len(codes.sampled_rows):
            return "the bias masks every output"
        if (estimates := codes.estimates(self.queries)) is None:
            return "an input is not finite"
        scored = extension.native.bound_outputs(
            estimates=estimates,
            scales=codes.error_scales,
            sample=codes.sampled_rows,
            margin=margin_for(count),
            first=self.first_round(count),
            **arguments,
        )
        if scored is None:
            return "an output is not finite"
        self.margin = margin_for(count)
        self._note(scored)
        return None

    def _arguments(self) -> dict[str, Any]:
        self.source.refuse_outdated()
        own = {"queries": self.queries, "values": self.values, "exact": self.exact}
        return self.source.arguments | own

    def _note(self, scored: int) -> None:
        self.exact_count, self.changes = self.exact_count + scored, self.changes + 1
        vars(self.source.layer)["active_share"] = self.exact_count / self.values.size
