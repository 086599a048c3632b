"""Measures filter responses on calibration data, and fits selectors to them."""

from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from typing import Any, cast

import torch
from torch import Tensor, nn
from torch.autograd.graph import allow_mutation_on_saved_tensors
from torch.utils._pytree import tree_leaves

from alsh.nn.compact import Compact
from alsh.nn.conv import ALSHConv2d
from alsh.nn.selectors.fitted import FittedSelector, strength

Batches = Tensor | Iterable[Tensor | Sequence[Any]]

_GAIN_IMAGES = 1024
_MOST_PASSES = 8
_IMAGES_AT_ONCE = 64


class _SeenEnough(Exception):
    """Ends a forward pass after the last layer that is being measured."""


def fit_selectors(model: nn.Module, layers: list[ALSHConv2d], calibration: Batches) -> None:
    """Responses are measured before any of `layers` changes, and features after those before it have.

    So a selector learns to tell, from pruned input, which filters the intact model would use.
    Pruning makes some filters respond wrongly, and fitting to that would favour exactly those.
    """
    batches = _input_batches(calibration, layers[0].weight)
    with _calibrating(model, layers):
        calls = _measure_gains(model, layers, batches)
        responses = _collect(model, calls, batches, _responses)
        for layer, rows in responses.items():
            if not _selector(layer).has_features:
                _fit(_selector(layer), rows[:, :0], rows)
        ordered = [layer for layer in responses if _selector(layer).has_features]
        size = max(1, -(-len(ordered) // _MOST_PASSES))
        for start in range(0, len(ordered), size):
            group = {layer: calls[layer] for layer in ordered[start : start + size]}
            features = _collect(model, group, batches, _features)
            if any(len(rows) != len(responses[layer]) for layer, rows in features.items()):
                responses |= _collect(model, group, batches, _responses)  # pruning changed the path
            for layer, rows in features.items():
                _fit(_selector(layer), rows, responses[layer])
        for layer in layers:
            if not _selector(layer).fitted:
                # Never reached in evaluation, like an auxiliary head: rank by weight norm.
                blank = Compact.full(layer.weight.new_zeros(1, layer.in_channels, 1, 1))
                norms = layer.weight.detach().flatten(1).norm(dim=1)[None]
                _fit(_selector(layer), _selector(layer).features(blank), norms)


def _selector(layer: nn.Module) -> FittedSelector:
    return cast(FittedSelector, layer.selector)


def _input_batches(calibration: Batches, like: Tensor) -> list[Tensor]:
    batches: list[Tensor] = []
    for item in [calibration] if isinstance(calibration, Tensor) else calibration:
        x = item[0] if isinstance(item, (tuple, list)) and item else item
        if not isinstance(x, Tensor) or x.dim() != 4 or not x.is_floating_point():
            given = f"{x.dtype} {tuple(x.shape)}" if isinstance(x, Tensor) else type(x).__name__
            raise ValueError(
                "calibration must give float batches of shape (N, C, H, W), alone or first in a "
                f"pair, not {given}"
            )
        if not x.isfinite().all():
            raise ValueError("calibration holds NaN or infinite values")
        batches += x.detach().to(like.device, like.dtype).split(_IMAGES_AT_ONCE) if len(x) else []
    if not batches:
        raise ValueError("calibration is empty; give at least one batch")
    return batches


@contextmanager
def _calibrating(model: nn.Module, layers: list[ALSHConv2d]) -> Iterator[None]:
    modes = {module: module.training for module in model.modules()}
    model.eval()
    for layer in layers:
        _selector(layer).calibrating = True
    try:
        yield
    finally:
        for layer in layers:
            _selector(layer).calibrating = False
        for module, mode in modes.items():
            module.training = mode


@contextmanager
def _watching(layers: Iterable[nn.Module], hook: Callable[..., Any]) -> Iterator[None]:
    handles = [layer.register_forward_hook(hook) for layer in layers]
    try:
        yield
    finally:
        for handle in handles:
            handle.remove()


def _measure_gains(
    model: nn.Module, layers: list[ALSHConv2d], batches: list[Tensor]
) -> dict[nn.Module, int]:
    """A gain is the change in the model's output from dropping a channel, per unit of its strength.

    Gradients give it for any architecture. Returns each layer's number of calls in a forward pass.
    """
    seen: list[tuple[nn.Module, Tensor, Tensor]] = []
    calls: dict[nn.Module, int] = {}
    sums = {layer: torch.zeros(2, layer.out_channels) for layer in layers}

    def scale_channels(layer: nn.Module, _: object, output: Tensor) -> Tensor:
        gate = output.new_ones(*output.shape[:2], 1, 1, requires_grad=True)
        seen.append((layer, gate, strength(output.detach())))
        return output * gate

    generator = torch.Generator().manual_seed(0)
    images = 0
    with _watching(layers, scale_channels), torch.enable_grad():
        for x in batches:
            seen.clear()
            with allow_mutation_on_saved_tensors():  # code written for inference may need this
                probe = _random_probe(model(x.clone()), generator)
                gates = [gate for _, gate, _ in seen]
                effects = torch.autograd.grad(probe, gates, materialize_grads=True) if seen else ()
            for (layer, _, strengths), effect in zip(seen, effects, strict=True):
                pair = torch.stack([effect.flatten(1).float(), strengths])
                sums[layer] += pair.square().sum(1).cpu()  # type: ignore[index]
            for layer, count in Counter(layer for layer, _, _ in seen).items():
                calls[layer] = max(count, calls.get(layer, 0))
            images += len(x)
            if images >= _GAIN_IMAGES:
                break
    for layer, (effect, strengths) in sums.items():
        if effect.any():
            gains = (effect / (strengths + 1e-6 * strengths.mean() + 1e-30)).sqrt()
            _selector(layer).gains.copy_(gains / gains.max())
    return calls


def _random_probe(output: Any, generator: torch.Generator) -> Tensor:
    """A random linear function of the output, whose squared change estimates the output's."""
    tensors = [t for t in tree_leaves(output) if isinstance(t, Tensor) and t.requires_grad]
    if not tensors:
        raise ValueError(
            "calibration needs a differentiable output, and cannot run under torch.inference_mode"
        )
    total = torch.zeros(())
    for tensor in tensors:
        direction = torch.randn(tensor.shape, generator=generator)
        if tensor.dim() == 2 and tensor.shape[1] > 1:  # a shift of all logits changes nothing
            direction -= direction.mean(1, keepdim=True)
        total = total + (tensor * direction.to(tensor.device)).sum().cpu()
    return total


def _features(layer: nn.Conv2d, x: Tensor, output: Tensor) -> Tensor:
    return _selector(layer).features(Compact.full(x))


def _responses(layer: nn.Conv2d, x: Tensor, output: Tensor) -> Tensor:
    selector = _selector(layer)
    if selector.fitted:
        return selector.responses(layer, Compact.full(x))
    return strength(output) * selector.gains  # the output already holds every filter


@torch.no_grad()
def _collect(
    model: nn.Module,
    calls: dict[nn.Module, int],
    batches: list[Tensor],
    measure: Callable[[nn.Conv2d, Tensor, Tensor], Tensor],
) -> dict[nn.Module, Tensor]:
    """A row for each image and call, of each layer in `calls` that runs."""
    rows: dict[nn.Module, list[Tensor]] = defaultdict(list)
    left = 0

    def note(layer: nn.Conv2d, args: tuple[Tensor], output: Tensor) -> None:
        nonlocal left
        rows[layer].append(measure(layer, args[0], output))
        left -= 1
        if left == 0:
            raise _SeenEnough

    with _watching(calls, note):
        for x in batches:
            left = sum(calls.values())
            with suppress(_SeenEnough):
                model(x.clone())
    return {layer: torch.cat(parts) for layer, parts in rows.items()}


@torch.no_grad()
def _fit(selector: FittedSelector, features: Tensor, responses: Tensor) -> None:
    x, y = features.cpu().double(), responses.cpu().double()
    if not y.isfinite().all():
        raise ValueError("the model gives NaN or infinite activations on the calibration data")
    selector.fit(x, y)
    selector.fitted.fill_(True)
