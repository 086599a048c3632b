"""Comparing a rewritten model with its original, on the example and on drawn inputs."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor, nn

from alsh.graph.calls import Call
from alsh.graph.state import leaving_no_trace

Item = TypeVar("Item")
Outcome = list[tuple[str, Any]]  # every value that a call returns or can write to, by its place

# Shares of an output's largest value.
_TOLERANCES = {torch.float64: 1e-7, torch.float32: 3e-4, torch.float16: 2e-2, torch.bfloat16: 1e-1}
_FLIPPED_LABELS = 1e-3  # the share of an integer output, such as an argmax, that may differ
# Among thousands of patches, rounding always moves a few over a bucket's edge.
_FLIPPED_PATCHES = 0.03  # the share of an output's norm that may then differ
_NUDGE = 0.02  # of the input's spread: far above rounding, and far below a different image


@dataclass(frozen=True)
class _Trial:
    name: str
    call: Call
    expected: Outcome


class Check:
    """Tests whether a rewritten model gives the outputs of its original.

    Holds what `model`, or its `forward`, gives. No run leaves state behind.

    A selector's choice can flip on a rounding difference. That is rare and goes away when the
    input moves a little, while a fault stays. So, only for a model with such a selector, an input
    that differs is excused if two of three inputs close to it agree.
    """

    def __init__(
        self, model: nn.Module, example: Call, forward: Callable[..., Any] | None = None
    ) -> None:
        self._model, self._forward = model, forward or model
        self._generator = torch.Generator().manual_seed(0)
        self._device = example.tensors()[0].device
        self._can_flip = any(getattr(m, "chooses_by_input", False) for m in model.modules())
        self._by_patch = any(getattr(m, "by_patch", False) for m in model.modules())
        self._trials = [self._trial("the example", example)]  # a bad example fails here
        if not all(x.isfinite().all() for x in example.tensors()):
            example = example.map(lambda x: x.nan_to_num(0, 0, 0))
            self._trials = [self._trial("the example", example)]
        first = example.tensors()[0]
        size = len(first) if first.dim() else 1
        others = [1, 3 if size == 2 else 2]
        if size == 1 and _spread(first) > 0:
            others.remove(1)
        drawn = [trial for other in others for trial in self._drawn(example, size, other)]
        self._trials += drawn or self._drawn(example, size, size)

    def fault(self, model: nn.Module, forward: Callable[..., Any] | None = None) -> str | None:
        """How `model`, or its `forward`, differs from the original. None if it does not."""

        def differs(trial: _Trial) -> str | None:
            return self._difference(self._run(model, forward or model, trial.call), trial)

        for trial in self._trials:
            try:
                found = differs(trial)
                if found and self._can_flip:
                    near = (differs(self._trial("", self._nudged(trial.call))) for _ in range(3))
                    votes = [next(near), next(near)]
                    if not any(votes) or (not all(votes) and not next(near)):
                        continue
            except Exception as error:  # the user's code runs here
                found = f"it raises {type(error).__name__}: {first_line(error)}"
            if found:
                return f"on {trial.name} {found}"
        return None

    def _trial(self, name: str, call: Call) -> _Trial:
        return _Trial(name, call, self._run(self._model, self._forward, call))

    def _run(self, model: nn.Module, forward: Callable[..., Any], call: Call) -> Outcome:
        call = call.clone()
        with leaving_no_trace(model, self._device):
            output = call.on(forward)
            values = [*_values("output", output), *_values("input", (call.args, call.kwargs))]
            return [(at, _plain_copy(x) if isinstance(x, Tensor) else x) for at, x in values]

    def _drawn(self, example: Call, size: int, other: int) -> list[_Trial]:
        """Nothing if the model takes no such input. Some take only values from 0 to 1."""

        def draw(x: Tensor, normal: bool) -> Tensor:
            spread, centre = _spread(x), float(x.float().mean()) if x.numel() else 0.0
            if x.dim() and len(x) == size > 0:
                x = x[torch.arange(other, device=x.device) % size]
            if x.dtype == torch.uint8:
                return (256 * self._noise(x, torch.rand)).to(x)
            if not x.is_floating_point():
                return x
            if not normal:
                return self._noise(x, torch.rand).to(x)
            return (self._noise(x, torch.randn) * (spread or 1) + centre).to(x)

        for normal in (True, False):
            call = example.map(lambda x, normal=normal: draw(x, normal))  # type: ignore[misc]
            try:
                trial = self._trial(f"a drawn batch of {other}", call)
            except Exception:
                continue
            if not any(isinstance(x, Tensor) and x.isnan().any() for _, x in trial.expected):
                return [trial]
        return []

    def _nudged(self, call: Call) -> Call:
        def nudge(x: Tensor) -> Tensor:
            step = _NUDGE * (_spread(x) or 1)
            return x + (step * self._noise(x, torch.randn)).to(x) if x.is_floating_point() else x

        return call.map(nudge)

    def _noise(self, like: Tensor, draw: Callable[..., Tensor]) -> Tensor:
        return draw(like.shape, generator=self._generator, dtype=torch.float32, device="cpu")

    def _difference(self, outcome: Outcome, trial: _Trial) -> str | None:
        if [place for place, _ in outcome] != [place for place, _ in trial.expected]:
            return "its result is put together differently"
        for (place, got), (_, want) in zip(outcome, trial.expected, strict=True):
            if not isinstance(want, Tensor) or not isinstance(got, Tensor):
                if type(got) is not type(want) or got != want:
                    return f"its {place} is {got!r:.40}, not {want!r:.40}"
            elif (got.shape, got.dtype) != (want.shape, want.dtype):
                shapes = [f"{x.dtype} {tuple(x.shape)}" for x in (got, want)]
                return f"its {place} is {shapes[0]}, not {shapes[1]}"
            elif found := self._wrong_values(got, want, place):
                return f"its {place} {found}"
        return None

    def _wrong_values(self, got: Tensor, want: Tensor, place: str) -> str | None:
        if not (want.is_floating_point() or want.is_complex()):
            wrong = int((got != want).sum())
            return f"differs in {wrong} places" if wrong > _FLIPPED_LABELS * want.numel() else None
        # A blank example can give an output that is nothing but rounding.
        peers = [x for trial in self._trials for at, x in trial.expected if at == place]
        scale = max(_largest(x) for x in (want, *peers) if isinstance(x, Tensor))
        tolerance = _TOLERANCES.get(want.real.dtype, _TOLERANCES[torch.bfloat16]) * scale
        wrong_at = ~torch.isclose(got, want, rtol=0, atol=tolerance, equal_nan=True)
        if not wrong_at.any():
            return None
        if self._by_patch and (got - want).norm() <= _FLIPPED_PATCHES * want.norm():
            return None
        if self._can_flip and want.dim() > 1 and len(want) >= 8:  # some image of many will flip
            if wrong_at.flatten(1).any(1).sum() <= len(want) // 4:
                return None
        error = float((got - want)[wrong_at].abs().max())
        return f"differs by {error / (scale or 1):.2g} of its scale"


def _values(place: str, value: Any, depth: int = 8) -> Iterator[tuple[str, Any]]:
    if isinstance(value, (np.ndarray, np.number, float)):
        value = torch.tensor(value, device="cpu", dtype=torch.float32)
    if isinstance(value, Tensor) or value is None or isinstance(value, (int, str)):
        yield place, value
    else:
        yield f"{place}'s type", type(value).__name__
        items: Any = ()
        if isinstance(value, (Mapping, list, tuple)):
            items = value.items() if isinstance(value, Mapping) else enumerate(value)
        elif not callable(value):
            slots = {n: getattr(value, n, None) for n in getattr(value, "__slots__", ())}
            items = getattr(value, "__dict__", slots).items()
        for key, item in items if depth else ():
            yield from _values(f"{place}[{key!r}]", item, depth - 1)


def tensors_in(value: Any) -> list[Tensor]:
    """Also those in the attributes of an object, such as a dataclass."""
    return [x for _, x in _values("", value) if isinstance(x, Tensor)]


def _plain_copy(x: Tensor) -> Tensor:
    return (x.dequantize() if x.is_quantized else x).detach().to_dense().clone()


def _largest(x: Tensor) -> float:
    return float(x.abs().nan_to_num(0, 0, 0).max()) if x.numel() else 0.0


def _spread(x: Tensor) -> float:
    return float(x.float().std()) if x.numel() > 1 else 0.0


def first_line(error: BaseException) -> str:
    """An error's message, cut short enough to quote."""
    return str(error).strip().partition("\n")[0][:200]


def passing_subset(items: Sequence[Item], passes: Callable[[list[Item]], bool]) -> list[Item]:
    """As many of `items` as pass together, found by halving the groups that do not."""
    kept: list[Item] = []
    groups = [list(items)] if items else []
    while groups:
        group = groups.pop()
        if passes(kept + group):
            kept += group
        elif len(group) > 1:
            groups += [group[len(group) // 2 :], group[: len(group) // 2]]
    return kept
